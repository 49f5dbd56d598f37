"""--find-speakers in the scripts. These need KALDI_ROOT."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import edit, keys_in, matrices, names, shell, subset, unlabelled

from kaldi_ev.files.text import read_lists, read_pairs
from kaldi_ev.replace import replacement
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import encode_matrix, load_matrix, read_matrix
from kaldi_ev.tables.table_reader import read_all

QUICK = "--num-iters 4 --max-iter-inc 2 --fmllr-iters 2 --realign-iters 3 200 400"
DECODE = "--skip-scoring true --beam 10 --first-beam 8 exp/tri3/graph"
HINT = "--find-speakers true makes fewer errors"


def later_features(data, folder, jobs, by_label=True):
    """What a later stage of Kaldi's gets from a data directory's split and a folder's trans.JOB, by utterance."""
    options, found = Path("exp/tri3/cmvn_opts").read_text().strip(), {}
    for job in range(1, jobs + 1):
        part = f"{data}/split{jobs}/{job}"
        labels = f"--utt2spk=ark:{part}/utt2spk"
        shell(
            f"apply-cmvn {options} {labels} scp:{part}/cmvn.scp scp:{part}/feats.scp ark:- | "
            "splice-feats $(cat exp/tri3/splice_opts) ark:- ark:- | transform-feats exp/tri3/final.mat ark:- ark:- | "
            f"transform-feats {labels * by_label} ark,s,cs:{folder}/trans.{job} ark:- ark:later.ark"
        )
        found |= matrices("later.ark")
    return found


def assert_same_features(ours, of_found_directory, tolerance=0.01):
    original = read_pairs("data/found/utt2original")
    assert len(ours) == len(original)
    for utt, feats in of_found_directory.items():
        np.testing.assert_allclose(ours[original[utt]], feats, atol=tolerance)


def assert_fits_the_split(folder, kind, data, jobs):
    assert Path(folder, "num_jobs").read_text() == f"{jobs}\n" and not list(Path(folder).glob(".kaldi-ev-work*"))
    for job in range(1, jobs + 1):
        assert {key.decode() for key in keys_in(folder, kind, job)} == {
            *read_pairs(f"{data}/split{jobs}/{job}/utt2spk")
        }


def assert_as_good_as_kaldis(transforms, kaldis):
    """The label's entry is far nearer to Kaldi's than the mean of the utterances' entries is."""
    mean = np.mean([each for key, each in transforms.items() if key != "all"], axis=0)
    assert np.abs(transforms["all"] - kaldis).mean() < np.abs(mean - kaldis).mean() * 0.7


def best_paths(folder, original=None):
    shell(f"gunzip -c {folder}/lat.*.gz | lattice-best-path --lm-scale=12 ark:- ark,t:paths")
    return {original[key] if original else key: words for key, words in read_lists("paths").items()}


@pytest.fixture
def own_system(small_recipe):
    """exp/ev, a copy of the SAT system with its space, and our scripts."""
    replacement.replace(Path())
    shutil.copytree(
        "exp/tri3_ev", "exp/ev", ignore=lambda _, inside: [n for n in inside if "decode" in n or n == "log"]
    )


def test_decoding_gives_what_the_found_directory_gives_in_the_users_names(own_system):
    unlabelled("data/test", "data/cold")
    shell("kaldi-ev find-speakers exp/ev data/cold data/found; utils/validate_data_dir.sh --no-wav data/found")
    assert HINT not in shell(f"steps_ev/decode_ev.sh --nj 2 {DECODE} data/found exp/ev/labelled").stderr
    paths = best_paths("exp/ev/labelled", read_pairs("data/found/utt2original"))
    feats = later_features("data/found", "exp/ev/labelled", 2)

    said = shell(f"steps_ev/decode_ev.sh --nj 5 --find-speakers true {DECODE} data/cold exp/ev/cold").stderr
    assert "found 2 speakers" in said and "WARNING" not in said
    for folder in ("exp/ev/cold", "exp/ev/cold.si"):
        assert_fits_the_split(folder, "lat", "data/cold", 5)
    shell("gunzip -c exp/ev/cold/lat.1.gz | lattice-best-path ark:- ark,t:- | LC_ALL=C sort -c")
    assert best_paths("exp/ev/cold") == paths
    assert_same_features(later_features("data/cold", "exp/ev/cold", 5), feats)

    # One label for all, with more jobs than labels, and a final model that only rescores.
    unlabelled("data/test", "data/one", lambda _: "all", prefix=False)
    shell("gmm-mixup --mix-up=3300 exp/ev/final.mdl exp/ev/final.occs exp/ev/other.mdl")
    command = f"steps_ev/decode_ev.sh --nj 2 --find-speakers true --final-model exp/ev/other.mdl {DECODE}"
    assert "1 speakers of utt2spk hold several" in shell(f"{command} data/one exp/ev/one").stderr
    assert_fits_the_split("exp/ev/one", "lat", "data/one", 1)
    assert_same_features(later_features("data/one", "exp/ev/one", 1, by_label=False), feats)
    shell(f"steps/.kaldi/decode_fmllr.sh --nj 1 {DECODE} data/one exp/tri3/one")
    assert_as_good_as_kaldis(matrices("exp/ev/one/trans.1"), matrices("exp/tri3/one/trans.1")["all"])
    rescored = best_paths("exp/ev/one")
    assert sum(rescored[utt] != paths[utt] for utt in paths) < 4
    shell(f"{command.replace('--nj', '--stage 1 --nj')} data/one exp/ev/one")
    assert best_paths("exp/ev/one") == rescored


@pytest.mark.parametrize("script", ["steps_ev/align_ev.sh", "steps/align_fmllr.sh"])
def test_aligning_leaves_the_found_speakers_features(own_system, script):
    unlabelled("data/test", "data/cold")
    shell("kaldi-ev find-speakers exp/ev data/cold data/found")
    shell(f"{script} --nj 2 data/found data/lang exp/ev exp/labelled")
    assert HINT not in shell(f"{script} --nj 2 --find-speakers true data/cold data/lang exp/ev exp/found").stderr
    assert_fits_the_split("exp/found", "ali", "data/cold", 2)
    # The first alignments are on other means, so the transforms differ a little.
    ours, theirs = later_features("data/cold", "exp/found", 2), later_features("data/found", "exp/labelled", 2)
    original = read_pairs("data/found/utt2original")
    assert shell(f"{script} --nj 2 data/cold data/lang exp/ev exp/cold").stderr.count(HINT) == 1
    cold = later_features("data/cold", "exp/cold", 2)
    gaps = [np.mean([np.abs(side[original[utt]] - theirs[utt]).mean() for utt in theirs]) for side in (ours, cold)]
    assert gaps[0] < gaps[1] / 4


@pytest.mark.parametrize("script", ["steps_ev/align_ev.sh", "steps/align_fmllr.sh", "steps/align_fmllr_lats.sh"])
def test_five_people_under_one_label(own_system, recipe, script):
    five = subset(recipe / "data/test", "data/five", lambda _, speaker: speaker < "mdz")
    unlabelled(five, "data/one", lambda _: "all")
    shell(f"{script} --nj 1 --find-speakers true data/one data/lang exp/ev exp/found")
    shell("steps/.kaldi/align_fmllr.sh --nj 1 data/one data/lang exp/ev exp/kaldi")
    np.testing.assert_allclose(*(matrices(f"exp/{each}/trans.1")["all"] for each in ("found", "kaldi")), atol=0.01)
    assert_fits_the_split("exp/found", "lat" if "lats" in script else "ali", "data/one", 1)
    if "lats" in script:
        return

    def alignments(by_label):
        later_features("data/one", "exp/found", 1, by_label)
        graphs = "'ark:gunzip -c exp/found/fsts.1.gz |'"
        scales = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40"
        return shell(f"gmm-align-compiled {scales} exp/ev/final.mdl {graphs} ark:later.ark ark,t:-").stdout

    ours = shell("gunzip -c exp/found/ali.1.gz | copy-int-vector ark:- ark,t:-").stdout
    assert ours == alignments(by_label=False)
    assert ours != alignments(by_label=True)


def test_with_normalised_variances_a_speaker_has_one_mean_and_each_utterance_its_own_variance(own_system, recipe):
    matrix = load_matrix(Path("exp/ev/final.mat"))
    deviations = np.concatenate([*read_all("scp:data/test/feats.scp", read_matrix).values()]).std(axis=0)
    shutil.copytree(recipe / "exp/tri3_ali", "exp/tri3_ali")
    for folder in ("exp/tri3_ali", "exp/tri3"):  # the same model, for features of unit variance
        Path(folder, "cmvn_opts").write_text("--norm-vars=true\n")
        Path(folder, "final.mat").write_bytes(b"\0B" + encode_matrix(matrix * np.resize(deviations, matrix.shape[1])))
    shell(f"rm -r exp/ev; kaldi-ev train {recipe}/data/train data/lang exp/tri3_ali exp/ev")
    unlabelled("data/test", "data/cold")
    shell(
        "steps_ev/align_ev.sh --nj 2 --find-speakers true --method si --max-skipped 1 data/cold data/lang exp/ev exp/a"
    )
    shell("kaldi-ev find-speakers exp/ev data/cold data/found")
    shell("copy-feats scp:data/found/feats.scp ark:raw.ark")
    raw, found = matrices("raw.ark"), later_features("data/cold", "exp/a", 2)
    matrix = load_matrix(Path("exp/ev/final.mat"))
    utts, original = next(iter(read_lists("data/found/spk2utt").values())), read_pairs("data/found/utt2original")
    frames = (raw[utts[0]] - np.concatenate([raw[utt] for utt in utts]).mean(axis=0)) / raw[utts[0]].std(axis=0)
    context = matrix.shape[1] // 13
    expected = matrix @ frames[20 - context // 2 : 21 + context // 2].ravel()
    np.testing.assert_allclose(found[original[utts[0]]][20], expected, atol=0.01)


@pytest.mark.parametrize("label", [None, "all"])
def test_a_whole_unchanged_recipe_with_no_labels(small_recipe, label):
    shell("kaldi-ev install-steps --replace --find-speakers; kaldi-ev install-steps")
    jobs, truth = 1 if label else 2, subset("data/few", "data/true", lambda _, speaker: speaker < "ffz")
    unlabelled(truth, "data/train", (lambda _: label) if label else None, prefix=False)
    unlabelled("data/test", "data/cold")
    speakers = len(read_lists(truth / "spk2utt"))
    shell(f"steps/align_si.sh --nj {jobs} data/train data/lang exp/tri2 exp/ali")
    said = shell(f"steps/train_sat.sh {QUICK} data/train data/lang exp/ali exp/sat").stderr
    assert said.count(") found ") == 1 and "plain fMLLR" not in said and HINT not in said
    assert_fits_the_split("exp/sat", "ali", "data/train", jobs)
    assert speakers - 2 <= len(EvFile(Path("exp/sat")).header["speakers"]) <= 3 * speakers  # doubt keeps them apart
    transforms = matrices("exp/sat/trans.1")
    assert {*transforms} == {word for pair in read_pairs(f"data/train/split{jobs}/1/utt2spk").items() for word in pair}
    assert speakers / 2 < len({each[:, :-1].round(2).tobytes() for each in transforms.values()}) < len(transforms) / 2

    # Training went on with the features that the transforms give, and those fit better than one transform for all.
    def log_like(folder):
        return float(re.search(r"^(\S+ )+$", Path(folder, "log/summary.log").read_text(), re.M)[1])

    shell(f"steps/train_sat.sh --find-speakers false {QUICK} data/train data/lang exp/ali exp/plain")
    assert not label or log_like("exp/sat") > log_like("exp/plain") + 1

    shell(f"steps/align_fmllr.sh --nj {jobs} data/train data/lang exp/sat exp/sat_ali")
    done = shell(f"steps_ev/train_sat_ev.sh --find-speakers true {QUICK} data/train data/lang exp/sat_ali exp/next")
    assert "single utterances" in said and "single utterances" not in done.stderr
    assert log_like("exp/next") > log_like("exp/sat") - 0.5
    shell("utils/mkgraph.sh data/lang exp/next exp/next/graph")
    said = shell("steps/decode_fmllr.sh --nj 2 --skip-scoring true exp/next/graph data/cold exp/next/decode").stderr
    assert re.search("found [2-4] speakers in 26", said)
    shell("kaldi-ev install-steps --replace --find-speakers=false")
    assert "--find-speakers" not in Path("steps/train_sat.sh").read_text()


def test_every_utterance_that_is_dropped_is_named(own_system):
    data = unlabelled("data/test", "data/cold")
    utts = list(read_pairs(data / "utt2spk"))
    edit(data / "feats.scp", lambda lines: lines[2:])
    edit(data / "text", lambda lines: lines[:-2])
    said = shell(f"steps_ev/align_ev.sh --nj 2 --find-speakers true {data} data/lang exp/ev exp/ali").stderr
    assert [utt for utt in utts if utt in said] == utts[:2] + utts[-2:]


def test_an_older_space_is_refused_by_our_decoder_and_passed_over_under_kaldis_name(small_recipe):
    shell("kaldi-ev install-steps --replace --find-speakers")
    unlabelled("data/test", "data/cold")
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell("kaldi-ev train --learn-speakers=false data/few data/lang exp/ali exp/old")
    decode = "--nj 1 --skip-scoring true exp/tri2/graph data/cold exp/old/decode"
    refused = shell(f"steps_ev/decode_ev.sh --find-speakers true {decode}", check=False)
    assert refused.returncode and "steps_ev/train_ev.sh" in refused.stderr and "decode" not in names("exp/old")
    assert "Until then the speakers are those of utt2spk" in shell(f"steps/decode_fmllr.sh {decode}").stderr
    assert len(keys_in("exp/old/decode", "lat")) == 26
    said = shell("steps_ev/align_ev.sh --nj 2 --find-speakers true data/cold data/lang exp/old exp/found").stderr
    assert "cannot find speakers" in said and "in 26 utterances" in said


def test_a_script_with_other_features_keeps_the_users_labels(replaced):
    shell("steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/ali")
    edit(
        "steps/.kaldi/train_sat.sh",
        lambda lines: [line.replace(b"cmvn $cmvn_opts", b"cmvn --skip-dims=1") for line in lines],
    )
    said = shell(f"steps/train_sat.sh --find-speakers true {QUICK} data/few data/lang exp/ali exp/found").stderr
    assert said.count("features are not those that") == 1
    shell(f"steps/train_sat.sh {QUICK} data/few data/lang exp/ali exp/plain")
    assert Path("exp/found/final.mdl").read_bytes() == Path("exp/plain/final.mdl").read_bytes()
