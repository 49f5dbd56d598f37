"""Real Kaldi reads what we write, and the scripts replace its own. Some need its programs, and some KALDI_ROOT."""

import gzip
import shutil
from pathlib import Path

import pytest
from helpers import errors_in, shell, subset


def decoded(script, data, out, options="--nj 2", graph="exp/tri3/graph"):
    shell(f"{script} {options} {graph} data/{data} {out}")
    return errors_in(Path(out, "wer_14").read_text())


def ours(data, name, options="--nj 2"):
    return decoded("steps_ev/decode_ev.sh", data, f"exp/tri3_ev/{name}", options)


def joined(folder, pattern):
    return b"".join(
        gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes()
        for p in sorted(Path(folder).glob(pattern))
    )


def size(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*"))


def test_kaldis_decoders_read_our_models(recipe, tmp_path):
    model, graph, feats = "exp/tri1/final.mdl", "exp/tri1/graph/HCLG.fst", f"ark:{tmp_path}/feats"
    search, words = "--acoustic-scale=0.0833 --beam=13 --allow-partial=true", f"ark:{tmp_path}/lat ark,t:-"

    def errors(command):
        score = "utils/int2sym.pl -f 2- data/lang/words.txt | compute-wer --text ark:data/test/text ark:-"
        return errors_in(shell(f"{command} | {score}").stdout)

    shell(f"kaldi-ev feats exp/tri1 data/test ark,scp:{tmp_path}/feats,{tmp_path}/scp")
    unadapted = errors(f"gmm-latgen-faster {search} {model} {graph} {feats} {words}")
    weigh = f"weight-silence-post 0.01 1:2:3:4:5 {model} ark:- ark:{tmp_path}/post"
    shell(f"lattice-to-post --acoustic-scale=0.0833 ark:{tmp_path}/lat ark:- | {weigh}")
    adapt = f"kaldi-ev adapt --space=exp/tri1_ev --spk2utt=ark:data/test/spk2utt {model} {feats} ark:{tmp_path}/post"
    for form in ("ark", "ark,t"):
        shell(f"{adapt} {form}:{tmp_path}/gmm")
        mapped = f"gmm-latgen-map {search} --utt2spk=ark:data/test/utt2spk {model} ark:{tmp_path}/gmm"
        assert errors(f"{mapped} {graph} {feats} {words}") < 0.85 * unadapted
    shell(f"{adapt} --method=ev --output=mdl {tmp_path}/mdl")
    each = f'gmm-latgen-faster {search} {tmp_path}/mdl/$s.mdl {graph} "scp:grep ^$s {tmp_path}/scp |" {words}'
    assert errors(f"for s in $(cut -d' ' -f1 data/test/spk2utt); do {each}; done") < 0.85 * unadapted


def test_per_speaker_as_good_as_fmllr_whatever_the_jobs(recipe):
    fmllr = decoded("steps/decode_fmllr.sh", "test", "exp/tri3/decode")
    assert ours("test", "one", "--nj 1") == ours("test", "four", "--nj 4") <= fmllr + 0.6 * 7.73
    for pattern in ("trans.*", "lat.*.gz"):
        assert joined("exp/tri3_ev/one", pattern) == joined("exp/tri3_ev/four", pattern)
    assert (
        decoded("steps/decode.sh", "test", "exp/tri3/ours", "--nj 4 --transform-dir exp/tri3_ev/four")
        <= fmllr + 0.8 * 7.73
    )
    before = joined("exp/tri3_ev/four", "trans.*")
    ours("test", "four", "--nj 4 --stage 1")
    assert joined("exp/tri3_ev/four", "trans.*") == before


def test_per_utterance_far_better_than_fmllr(recipe):
    shell(
        "mkdir -p data/utt; cp data/test/{feats.scp,text} data/utt; awk '{print $1, $1}' data/test/text | "
        "tee data/utt/spk2utt >data/utt/utt2spk; "
        "utils/apply_map.pl -f 2 data/test/cmvn.scp <data/test/utt2spk >data/utt/cmvn.scp"
    )
    assert ours("utt", "utt") <= 0.6 * decoded("steps/decode_fmllr.sh", "utt", "exp/tri3/decode_utt")
    assert size("exp/tri3_ev/utt") <= 2 * size("exp/tri3/decode_utt")


@pytest.mark.parametrize(
    ("system", "train", "decode"),
    [
        ("mono", "--nj 3", "--one-pass true"),
        ("tri2", "--space mllr-b --segments ''", "--method sev+smllr --num-threads 2"),
        (
            "tri1",
            "--segments mixture:2,feature --reference-iters 2",
            "--cross-validate true --final-model exp/tri1_ali/other.mdl",
        ),
    ],
)
def test_every_kind_of_system(recipe, system, train, decode):
    shell(f"steps_ev/train_ev.sh {train} data/train data/lang exp/{system}_ali exp/{system}_s")
    assert ("references' iteration" in Path(f"exp/{system}_s/log/ev_acc.1.log").read_text()) == ("iters" in train)
    shell(f"gmm-copy --binary=false exp/{system}/final.mdl exp/{system}_ali/other.mdl")
    graph = f"exp/{system}/graph"
    adapted = decoded("steps_ev/decode_ev.sh", "test", f"exp/{system}_s/decode", f"--nj 2 {decode}", graph)
    assert adapted < decoded("steps/decode.sh", "test", f"exp/{system}/decode", graph=graph)
    assert Path(f"exp/{system}_s/decode/trans.2").stat().st_size > 5 * 39 * 40 * 4


@pytest.mark.parametrize(
    ("options", "first", "main"),
    [
        ("", "--beam=10 --max-active=600 --lattice-beam=6 ", "--beam=13 --max-active=7000 "),
        (
            "--fast true --max-mem 9000000",
            "--beam=7 --max-active=400 --lattice-beam=2.94 --min-active=20 ",
            "--beam=10.4 --max-active=2100 --lattice-beam=3.84 --max-mem=9000000 ",
        ),
    ],
)
def test_kaldis_decoder_gets_the_limits_of_the_plan(any_recipe, tmp_path, options, first, main):
    data = subset("data/test", tmp_path / "data", lambda utt, _: utt == "fcaw-an406")
    shell(f"steps_ev/decode_ev.sh --nj 1 {options} exp/tri3/graph {data} exp/tri3_ev/narrow")
    for folder, flags in (("narrow.si", first), ("narrow", main)):
        assert flags in Path(f"exp/tri3_ev/{folder}/log/decode.1.log").read_text()


def test_the_first_pass_takes_the_users_blend_and_silence_weight(any_recipe, tmp_path):
    data, lattices = subset("data/test", tmp_path / "data", lambda utt, _: utt == "fcaw-an406"), set()
    for options in ("", "--variance-blend 0", "--silence-weight 1"):
        shell(f"steps_ev/decode_ev.sh --nj 1 {options} exp/tri3/graph {data} exp/tri3_ev/first")
        lattices.add(joined("exp/tri3_ev/first.si", "lat.*.gz"))
    assert len(lattices) == 3


def test_the_second_estimate_rescores_as_full_likelihoods_would(any_recipe, tmp_path):
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker == "fcaw")
    for name, options in (("once", "--reestimate false"), ("twice", "")):
        shell(f"steps_ev/decode_ev.sh --nj 1 --skip-scoring true {options} exp/tri3/graph {data} exp/tri3_ev/{name}")
    assert joined("exp/tri3_ev/once", "trans.*") != joined("exp/tri3_ev/twice", "trans.*")
    model, once = "exp/tri3/final.mdl", "'ark:gunzip -c exp/tri3_ev/once/lat.1.gz |'"
    shell(  # a speaker has too much speech for the Gaussians alone to count, so a first pass's treatment is the same
        f"lattice-to-post --acoustic-scale=0.083333 {once} ark:- | kaldi-ev adapt --space=exp/tri3_ev --output=likes "
        f"--first-pass=true --num-iters=2 --spk2utt=ark:{data}/spk2utt --silence-weight=0.01 "
        f"--silence-phones=$(cat data/lang/phones/silence.csl) {model} 'ark:kaldi-ev feats exp/tri3 {data} ark:- |' "
        f"ark:- ark:- | lattice-rescore-mapped {model} {once} ark:- ark:{tmp_path}/expected"
    )

    def costs(lattices):
        best = f"lattice-1best --acoustic-scale=0.08 {lattices} ark:- | nbest-to-linear ark:- '' '' '' ark,t:-"
        return [float(line.split()[1]) for line in shell(best).stdout.splitlines()]

    found = costs("'ark:gunzip -c exp/tri3_ev/twice/lat.1.gz |'")
    assert len(found) == 13 and found == pytest.approx(costs(f"ark:{tmp_path}/expected"), abs=0.5)
    assert found != pytest.approx(costs(once), abs=0.5)


def test_statistics_go_once_the_fit_has_succeeded_and_come_back_when_needed(any_recipe):
    speakers = Path("data/train/utt2spk").read_text().split()[1::2][:60]
    subset("data/train", "data/clean", lambda _, speaker: speaker in speakers)
    Path("exp/clean").mkdir()
    Path("exp/clean/stats.txt").write_text("mine")

    def train(options, check=True):
        done = shell(f"steps_ev/train_ev.sh --nj 1 {options} data/clean data/lang exp/mono_ali exp/clean", check)
        return "accumulating" in done.stdout, sorted(path.name for path in Path("exp/clean").glob("stats.*"))

    assert train("--reference-models ark:gone", check=False) == (True, ["stats.1", "stats.txt"])
    assert train("--stage 1") == (False, ["stats.txt"])
    before = Path("exp/clean/final.ev").read_bytes()
    assert train("--stage 1 --cleanup false") == (True, ["stats.1", "stats.txt"])
    assert Path("exp/clean/final.ev").read_bytes() == before


def test_train_sat_takes_our_alignments(recipe):
    shell("steps_ev/align_ev.sh --nj 2 --boost-silence 1.25 data/train data/lang exp/tri3_ev exp/ev_ali")
    log = shell(
        "steps/train_sat.sh --num-iters 3 --max-iter-inc 2 400 1000 data/train data/lang exp/ev_ali exp/tri4"
    ).stdout
    assert "Using transforms from exp/ev_ali" in log and Path("exp/tri4/final.alimdl").exists()


def test_a_failing_job_stops_the_script_and_keeps_the_old_result(any_recipe):
    shutil.copytree("data/test", "data/broken", ignore=shutil.ignore_patterns("split*"))
    for path in Path("data/broken").iterdir():
        if path.name != "text":
            path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    ours("broken", "broken", "--nj 2 --one-pass true")
    before = joined("exp/tri3_ev/broken", "lat.*.gz")
    scp = Path("data/broken/feats.scp")
    scp.write_bytes(scp.read_bytes().rsplit(b" ", 1)[0] + b" gone.ark:5\n")
    done = shell(
        "steps_ev/decode_ev.sh --nj 2 --one-pass true exp/tri3/graph data/broken exp/tri3_ev/broken",
        check=False,
    )
    assert done.returncode and "exp/tri3_ev/broken/log/decode.2.log" in done.stderr and "gone.ark" in done.stderr
    assert joined("exp/tri3_ev/broken", "lat.*.gz") == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--nj 11 exp/tri3/graph data/test exp/tri3_ev/x", "11 jobs, and data/test has only 10"),
        ("data/test exp/tri3/graph exp/tri3_ev/x", "order of the arguments"),
        ("--method ev exp/tri3/graph data/test exp/tri3/x", "train_ev.sh"),
        ("exp/mono/graph data/test exp/tri3_ev/x", "was not made for"),
        ("exp/tri2/graph data/test exp/tri3_ev/x", "was not made for"),
        ("--shortlist some exp/tri3/graph data/test exp/tri3_ev/x", "'some' is not a valid boolean"),
        ("--method evv exp/tri3/graph data/test exp/tri3_ev/x", "the choices are"),
        ("--beam '$(touch x)' exp/tri3/graph data/test exp/tri3_ev/x", "is not a valid"),
        ("exp/tri3/graph data/test 'exp/tri3_ev/x;y'", "shell character"),
    ],
)
def test_bad_arguments(any_recipe, arguments, words):
    done = shell(f"steps_ev/decode_ev.sh {arguments}", check=False)
    assert done.returncode and words in done.stderr and not Path("exp/tri3_ev/x").exists()
