"""make_nnet_input.sh. These need KALDI_ROOT."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, matrices, names, shell, unlabelled

from kaldi_ev.files.ownership import LEDGER
from kaldi_ev.files.text import read_pairs
from kaldi_ev.store import tensors
from kaldi_ev.store.ev_file import KIND, EvFile
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.table_reader import read_all

MAKE = "steps_ev/make_nnet_input.sh"
EXACT = f"{MAKE} --compress false"


@pytest.fixture(autouse=True)
def our_steps(small_recipe, cli):
    cli.ok("install-steps")


def read_input(data):
    """The features and the rows of weights of a directory that Kaldi's validation accepts, as Kaldi reads them."""
    shell(f"utils/validate_data_dir.sh --no-wav {data}")
    shell(f"copy-feats scp:{data}/feats.scp ark:feats.ark; copy-feats scp:{data}/ivectors/ivector_online.scp ark:w.ark")
    return matrices("feats.ark"), matrices("w.ark")


def write_space_without_environments(path):
    file = EvFile(Path("exp/tri3_ev"))
    arrays = {name: array for name, array in file.arrays.items() if not name.startswith("environments.")}
    assert len(arrays) < len(file.arrays)
    Path(path).write_bytes(tensors.encode(KIND, file.header["version"], file.header, arrays))


def one_pass_by_hand(data, per_utt=False):
    """The features that Kaldi's programs make with the transforms of `kaldi-ev adapt`, and each utterance's weights."""
    labels = f"--utt2spk=ark:{data}/utt2spk"
    shell(
        f"apply-cmvn {labels} scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- | "
        "splice-feats $(cat exp/tri3_ev/splice_opts) ark:- ark:- | "
        "transform-feats exp/tri3_ev/final.mat ark:- ark:si.ark"
    )
    speakers = "" if per_utt else f"--spk2utt=ark:{data}/spk2utt"
    write_space_without_environments("speakers.ev")
    for output in ("trans", "weights"):
        shell(
            f"kaldi-ev adapt --one-pass=true --output={output} {speakers} --space=speakers.ev "
            "--silence-phones=$(cat data/lang/phones/silence.csl) --silence-weight=0.01 "
            f"exp/tri3_ev/final.mdl ark:si.ark ark:{output}.ark"
        )
    shell(f"transform-feats {'' if per_utt else labels} ark:trans.ark ark:si.ark ark:expected.ark")
    weights = read_all("ark:weights.ark", read_vector)
    by_utterance = {utt: weights[utt if per_utt else who] for utt, who in read_pairs(f"{data}/utt2spk").items()}
    return matrices("expected.ark"), by_utterance


def assert_same_input(found, expected, name_in_found=str):
    (feats, weights), (expected_feats, expected_weights) = found, expected
    assert len(feats) == len(weights) == len(expected_feats)
    for utt, frames in expected_feats.items():
        rows = weights[name_in_found(utt)]
        assert len(rows) == np.ceil(len(frames) / 10)
        np.testing.assert_allclose(feats[name_in_found(utt)], frames, atol=0.01)
        # With much speech, `adapt --output=weights` takes its last E step under adapted means, not under a transform.
        assert np.linalg.norm(rows - expected_weights[utt], axis=1).max() < 0.2 * np.linalg.norm(expected_weights[utt])


@pytest.mark.parametrize("per_utt", [False, True])
def test_the_input_is_that_of_one_pass_adaptation(per_utt):
    Path("data/test/text").rename("text")
    before = contents("data/test")
    shell(f"{EXACT} --nj 2 --per-utt {str(per_utt).lower()} data/test exp/tri3_ev data/ev")
    assert contents("data/test") == before
    shutil.copy("text", "data/ev")
    assert_same_input(read_input("data/ev"), one_pass_by_hand("data/test", per_utt))


def test_the_lists_and_statistics_are_of_the_new_features():
    Path("data/test/spk2gender").write_text("fcaw f\nfjlp f\n")
    shell(f"{EXACT} data/test exp/tri3_ev data/ev; utils/validate_data_dir.sh --no-wav data/ev")
    for name in ("text", "utt2spk", "spk2utt", "spk2gender"):
        assert Path("data/ev", name).read_text() == Path("data/test", name).read_text()
    shell("feat-to-len scp:data/ev/feats.scp ark,t:lengths")
    assert read_pairs("data/ev/utt2num_frames") == read_pairs("lengths")
    shell("compute-cmvn-stats --spk2utt=ark:data/ev/spk2utt scp:data/ev/feats.scp ark:cmvn.ark")
    ours = read_all("scp:data/ev/cmvn.scp", read_matrix)
    for speaker, stats in matrices("cmvn.ark").items():
        np.testing.assert_allclose(ours[speaker], stats, rtol=1e-4, atol=0.05)


def test_perturbed_copies_are_speakers_of_their_own_and_keep_their_originals_names():
    """Kaldi's get_egs.sh reads utt2uniq, to hold out all the copies of an utterance together."""
    shell(
        "utils/copy_data_dir.sh --spk-prefix sp0.5- --utt-prefix sp0.5- data/test data/slow; "
        "subsample-feats --n=-2 scp:data/slow/feats.scp ark,scp:slow.ark,slow.scp; "
        "mv slow.scp data/slow/feats.scp; rm -f data/slow/utt2num_frames; "
        """awk '{ print "sp0.5-" $1, $1 }' data/test/utt2spk >data/slow/utt2uniq; """
        "utils/combine_data.sh data/sp data/test data/slow; steps/compute_cmvn_stats.sh data/sp"
    )
    shell(f"{EXACT} --nj 2 data/sp exp/tri3_ev data/ev")
    assert_same_input(read_input("data/ev"), one_pass_by_hand("data/sp"))
    originals = read_pairs("data/ev/utt2uniq")
    assert len(originals) == 52 and all(utt.removeprefix("sp0.5-") == name for utt, name in originals.items())


def test_found_speakers_give_the_input_of_the_found_directory():
    unlabelled("data/test", "data/cold")
    assert "--find-speakers true makes fewer errors" in shell(f"{MAKE} data/cold exp/tri3_ev data/ev").stderr
    shell(f"{EXACT} --nj 5 --find-speakers true data/cold exp/tri3_ev data/ev")
    shell("kaldi-ev find-speakers exp/tri3_ev data/cold data/found")
    assert read_pairs("data/ev/utt2spk") == read_pairs("data/cold/utt2spk")
    assert_same_input(read_input("data/ev"), one_pass_by_hand("data/found"), read_pairs("data/found/utt2original").get)


def test_kaldis_network_takes_the_input_and_its_scripts_know_the_space():
    shell(f"{MAKE} data/test exp/tri3_ev data/ev")
    feats, weights = read_input("data/ev")
    Path("config").write_text(
        "input-node name=input dim=40\ninput-node name=ivector dim=50\n"
        "output-node name=output input=Append(input, ReplaceIndex(ivector, t, 0))\n"
    )
    vectors = "--online-ivectors=scp:data/ev/ivectors/ivector_online.scp"
    vectors += " --online-ivector-period=$(cat data/ev/ivectors/ivector_period)"
    shell(f"nnet3-init config 0.raw; nnet3-compute --use-gpu=no {vectors} 0.raw scp:data/ev/feats.scp ark:seen.ark")
    seen = matrices("seen.ark")
    for utt, frames in feats.items():
        np.testing.assert_allclose(seen[utt], np.c_[frames, np.tile(weights[utt][0], (len(frames), 1))], atol=1e-4)
    assert Path("data/ev/data/feats.1.ark").read_bytes().count(b"\0BCM ") == 13

    shell("kaldi-ev train --num-eigenvoices=5 data/few data/lang exp/tri2_ali exp/other")
    shell(f"{MAKE} data/few exp/tri3_ev data/same; {MAKE} data/test exp/other data/other")
    check = "steps/nnet2/check_ivectors_compatible.sh data/ev/ivectors"
    assert not shell(f"{check} data/same/ivectors").stderr
    assert "do not match" in shell(f"{check} data/other/ivectors", check=False).stderr


def test_unusable_utterances_are_left_out_up_to_max_skipped():
    shell(f"{MAKE} --nj 2 data/test exp/tri3_ev data/ev")
    earlier = {name: held for name, held in contents("data/ev").items() if name.parts[0] not in ("log", LEDGER)}
    Path("empty").write_text("[ ]\n")
    edit("data/test/feats.scp", lambda lines: [n.split()[0] + b" empty\n" if n < b"fj" else n for n in lines])
    assert "--max-skipped" in shell(f"{MAKE} --nj 2 data/test exp/tri3_ev data/ev", check=False).stderr
    assert contents("data/ev").items() >= earlier.items()

    shell(f"{MAKE} --nj 2 --max-skipped 0.6 data/test exp/tri3_ev data/ev")
    feats, _ = read_input("data/ev")
    assert {*feats} == {utt for utt, speaker in read_pairs("data/test/utt2spk").items() if speaker == "fjlp"}


def test_a_second_run_replaces_the_first_and_keeps_the_users_files():
    shell(f"{MAKE} --nj 3 data/few exp/tri3_ev data/ev")
    Path("data/ev/notes").write_text("mine")
    Path("data/ev/text").write_text("corrected")
    shell(f"{EXACT} --nj 1 data/test exp/tri3_ev data/ev")
    assert_same_input(read_input("data/ev"), one_pass_by_hand("data/test"))
    assert {name for name in names("data/ev/data") if name[0] != "."} == {"feats.1.ark"}
    assert {b"mine", b"corrected"} <= {*contents("data/ev").values()}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("data/test exp/tri3_ev data/test", "data/test is the data directory itself"),
        ("data/test exp/tri3_ev data/few", "data/few holds other data"),
        ("data/test exp/tri3_ev exp/tri2", "exp/tri2 holds other data"),
        ("data/test exp/tri3_ev data/test/text", "data/test/text is not a folder"),
        ("data/test exp/tri2 data/ev", "exp/tri2 has no final.ev"),
        ("exp/tri3_ev data/test data/ev", "exp/tri3_ev/feats.scp does not exist"),
    ],
)
def test_wrong_arguments_are_refused_and_nothing_is_written(arguments, cause):
    before = contents("data"), contents("exp/tri2")
    done = shell(f"{MAKE} {arguments}", check=False)
    assert done.returncode and cause in done.stderr
    assert (contents("data"), contents("exp/tri2")) == before
