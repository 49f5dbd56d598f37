"""The commands on directories, on the synthetic corpus, so that they need no shared data."""

from pathlib import Path

import numpy as np
import pytest
from helpers import edit, errors_in, matrices

from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.text import read_keyed, read_lists
from kaldi_ev.kaldi.model_file import Mixtures, encode_model, load_model
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.util.arrays import apply_affine

GRAPH = "exp/mono/graph"


def decode(*options, data="data/test", out="out"):
    return ["decode", *options, "exp/ev", GRAPH, data, out]


def train(*options, data="data/train", out="new"):
    return ["train", *options, data, "data/lang", "exp/mono_ali", out]


def test_demo(cli):
    out = cli.ok("demo").out
    unadapted, adapted = map(errors_in, out.split("adapted from"))
    assert "synthetic" in out and adapted < 0.7 * unadapted


@pytest.mark.parametrize(
    "options", ["--one-pass", "--incremental=true", "--method=fmllr", "--method=ev --per-utt=true"]
)
def test_modes_beat_the_unadapted_model(cli, here, options):
    assert errors_in(cli.ok(*decode(*options.split())).out) < 0.8 * errors_in(cli.ok(*decode("--method=si")).out)


def test_transcripts_never_reach_decoding(cli, here):
    cli.ok(*decode(out="with"))
    (here / "data/test/text").unlink()
    cli.ok(*decode("--num-threads=2", out="without"))
    assert (here / "with/hyp.txt").read_bytes() == (here / "without/hyp.txt").read_bytes()


def test_lists_as_windows_saves_them_and_absolute_odd_paths(cli, here):
    expected = cli.ok(*decode("--method=ev")).out
    for path in [
        *here.glob("data/t*/*"),
        *here.glob("exp/*/*_opts"),
        *here.glob("**/words.txt"),
        *here.glob("**/*.csl"),
    ]:
        lines = [line.replace(" ", "\t", 1) for line in reversed(path.read_text().splitlines())]
        path.write_bytes(("\ufeff" + "\r\n\r\n".join(lines)).encode())
    cli.ok("train", *(here / name for name in ("data/train", "data/lang", "exp/mono_ali", "new")))
    assert (here / "new/final.ev").read_bytes() == (here / "exp/ev/final.ev").read_bytes()
    assert cli.ok("decode", "--method=ev", here / "new", here / GRAPH, here / "data/test", here / "out").out == expected


def test_speakers_whose_orders_disagree_and_no_speakers(cli, here):
    places = [line.split(maxsplit=1)[1] for line in (here / "data/test/feats.scp").read_text().splitlines()]
    (here / "odd").mkdir()
    (here / "odd/feats.scp").write_text(f"167_0 {places[0]}\n16_9 {places[9]}\n")
    assert "2 speakers" in cli.ok(*decode(data="odd")).err
    (here / "odd/utt2spk").write_text("167_0 167\n16_9 16\n")
    (here / "odd/spk2utt").write_text("16 16_9\n167 167_0\n")
    cli.ok(*decode(data="odd"))
    assert all(read_lists(here / "out/hyp.txt")[key] for key in ("16_9", "167_0"))


def test_incremental_state_resumes(cli, here):
    cli.ok(*decode("--incremental", out="whole"))
    for half, digits in (("a", "0123"), ("b", "4567")):
        (here / half).mkdir()
        for name in ("feats.scp", "utt2spk"):
            lines = (here / "data/test" / name).read_text().splitlines(True)
            (here / half / name).write_text("".join(line for line in lines if line.split()[0][-1] in digits))
        cli.ok(*decode("--incremental", "--state-dir=states", data=half, out=half))
    assert read_lists(here / "a/hyp.txt") | read_lists(here / "b/hyp.txt") == read_lists(here / "whole/hyp.txt")


def test_jobs_summed_give_the_same_space_as_train(cli, here):
    for name, first in (("a", 1), ("b", 0)):
        (here / name).mkdir()
        for file in ("feats.scp", "utt2spk"):
            lines = (here / "data/train" / file).read_text().splitlines(True)
            (here / name / file).write_text("".join(line for line in lines if int(line[5:7]) % 2 == first))
        cli.ok("acc-train", name, "data/lang", "exp/mono_ali", f"ark:{name}.stats")
    cli.ok("sum-stats", "ark:all.stats", "ark:a.stats", "ark:b.stats")
    cli.ok("est-space", "data/lang", "exp/mono_ali", "new", "ark:all.stats")
    assert (here / "new/final.ev").read_bytes() == (here / "exp/ev/final.ev").read_bytes()


@pytest.mark.parametrize("output", ["gmm", "mdl"])
def test_users_own_reference_models(cli, here, output):
    tables = "ark:feats/train.ark", "ark:exp/mono_ali/ali.1.gz", "ark:models" if output == "gmm" else "folder"
    options = "--method=mllr+map", "--mllr-threshold=100", "--input=ali", "--spk2utt=ark:data/train/spk2utt"
    cli.ok("adapt", *options, f"--output={output}", "exp/ev/final.mdl", *tables)
    if output == "mdl":
        Path("models").write_text("".join(f"{path.stem} {path}\n" for path in Path("folder").glob("*.mdl")))
    cli.ok(*train(f"--reference-models={'ark' if output == 'gmm' else 'scp'}:models", out="exp/ev"))
    assert errors_in(cli.ok(*decode("--method=ev")).out) < 0.7 * errors_in(cli.ok(*decode("--method=si")).out)


def test_likes_are_the_written_model_on_the_written_transform(cli, here):

    common = (
        "--space=exp/ev/final.ev",
        "--one-pass",
        "--spk2utt=ark:data/test/spk2utt",
        "--write-trans=ark:trans",
    )
    for output, target in (("likes", "ark:likes"), ("mdl", "models")):
        cli.ok("adapt", *common, f"--output={output}", "exp/ev/final.mdl", "ark:feats/test.ark", target)
    feats = apply_affine(matrices("trans")["test03"], matrices("feats/test.ark")["test03-01"])
    likes = Voice(load_model("models/test03.mdl").gmm).log_likelihoods(feats)
    np.testing.assert_allclose(likes, matrices("likes")["test03-01"], atol=1e-3)


@pytest.mark.parametrize("supervised", ["true", "false"])
def test_compare(cli, here, supervised):
    out = cli.ok("compare", "--methods=si,ev", f"--supervised={supervised}", "exp/ev", GRAPH, "data/test", "out").out
    table, curve = ([line.split() for line in part.splitlines()[1:]] for part in out.split("\n\n"))
    assert int(table[1][3].split("/")[0]) == errors_in(cli.ok(*decode("--method=ev", out="ev")).out)
    assert float(table[1][4]) < 0.05
    assert [row[1] for row in curve] == list("112244") and float(curve[-1][3]) < float(curve[-2][3])
    assert (here / "out/curve.png").read_bytes().startswith(b"\x89PNG")


def test_compare_resamples_speakers(cli, here):
    shown = cli.ok("compare", "--methods=si", "--curve=false", "exp/ev", GRAPH, "data/test", "out").out
    text, found = read_lists("data/test/text"), read_lists("out/hyp.si.txt")
    over_speakers, over_utterances = (
        "{:.2f}-{:.2f}".format(*Score.of(text, found, utt2spk).interval())
        for utt2spk in (read_keyed("data/test/utt2spk"), None)
    )
    assert over_speakers in shown and over_utterances not in shown


@pytest.mark.parametrize("options", [["--output=trans"], ["--output=likes", "--first-pass=false"]])
def test_rescoring_is_refused_without_likelihoods_or_lattices(cli, here, options):
    tables = "ark:feats/test.ark", "ark:post.ark", "ark:out"
    cli.fails(
        "adapt", "--space=exp/ev", "--for-rescoring", *options, "exp/ev/final.mdl", *tables, saying="--for-rescoring"
    )


def test_plot_takes_labels_literally(cli, here):
    speakers = list(read_lists(here / "data/train/spk2utt"))
    (here / "exp/ev/spk2gender").write_text(
        "".join(f"{s} {['_f', '$x^^$'][n % 2]}\n" for n, s in enumerate(speakers[1:]))
    )
    (here / "exp/ev/spk2age").write_text("".join(f"{s} {n}\n" for n, s in enumerate(speakers[1:])))
    assert cli.ok("plot", "exp/ev").out.split() == ["exp/ev/eigenvalues.png", "exp/ev/speakers.png"]
    assert (here / "exp/ev/speakers.png").stat().st_size > 10_000


def test_info(cli, here):
    assert "eigenvoices 39" in cli.ok("info", "exp/ev").out
    assert "space linear" in cli.ok("info", "exp/ev/final.ev").out
    assert cli.ok("info", "data/test").out == "utterances 96\nspeakers 12\n"


def test_config_file_yields_to_the_command_line(cli, here):
    (here / "conf").write_text("method=nonsense\nlattice_beam=5\nbaem=3\n")
    cli.fails(*decode("--config=conf"), saying="nonsense")
    assert "'baem'" in cli.ok(*decode("--method=si", "--config=conf")).err


@pytest.mark.parametrize(
    ("damage", "command", "words"),
    [
        ({}, ["decode", GRAPH, "exp/ev", "data/test", "out"], "order of the arguments"),
        ({"data/lang/L.fst": b""}, ["train", "data/lang", "data/train", "exp/mono_ali", "x"], "order of the arguments"),
        ({}, ["decode", "--method=ev", "exp/mono_ali", GRAPH, "data/test", "out"], "kaldi-ev train"),
        ({}, decode(out="data/test/text/out"), "not a folder"),
        ({}, train("--space=kernel", "--segments=feature"), "--space=linear"),
        ({}, train("--space=mllr-b", "--reference=map"), "--reference=mllr"),
        ({}, train("--space=cubic"), "mllr-c"),
        ({}, ["copy-data", "--nj=13", "data/test"], "12 speaker"),
        ({f"{GRAPH}/HCLG.fst": 900}, decode(), "HCLG.fst is truncated"),
        ({f"{GRAPH}/HCLG.fst": b"0 1 2 3\n"}, decode(), "not a binary OpenFst"),
        ({f"{GRAPH}/num_pdfs": b"7\n"}, decode(), "was not made for"),
        ({f"{GRAPH}/words.txt": b"<eps> 0\n"}, decode(), "has no word"),
        ({"exp/ev/cmvn_opts": b"--reverse=true\n"}, decode(), "--reverse is not supported"),
        ({"exp/ev/cmvn_opts": b""}, decode(), "--norm-means=false"),
        ({"exp/ev/delta_opts": b""}, decode(), "delta_opts"),
        ({"exp/mono_ali/cmvn_opts": b""}, ["decode", "exp/mono_ali", GRAPH, "data/test", "out"], "cmvn.scp"),
        ({"exp/mono_ali/delta_opts": b""}, ["decode", "exp/mono_ali", GRAPH, "data/test", "out"], "39 dimensions"),
        ({"exp/mono_ali/ali.1.gz": 900}, train(), "ali.1.gz"),
        ({"exp/mono_ali/num_jobs": b"2\n"}, train(), "ali.2.gz does not exist"),
        ({"data/test/utt2spk": b"a b\na c\n"}, decode(), "line 2"),
        ({"data/test/text": "a b\n".encode("utf-16-le")}, decode(), "UTF-16"),
        ({"data/test/feats.scp": b"test00-00 gone.ark:5\n"}, decode(), "gone.ark"),
    ],
)
def test_bad_directories(cli, here, damage, command, words):
    for name, content in damage.items():
        (here / name).write_bytes((here / name).read_bytes()[:content] if isinstance(content, int) else content)
    before = sorted(here.rglob("*"))
    cli.fails(*command, saying=words)
    assert sorted(here.rglob("*")) == before


def test_only_the_supervised_curve_adapts_on_transcripts(cli, here):
    edit("data/test/utt2spk", lambda lines: lines[:24])

    def curves():
        command = "compare", "--methods=ev", "--amounts=2", "exp/ev", GRAPH, "data/test", "out"
        return [cli.ok(*command, f"--supervised={flag}").out.split()[-2] for flag in ("false", "true")]

    before = curves()
    edit("data/test/text", lambda lines: [line[:9] + b" W1\n" if line[8:9] < b"2" else line for line in lines])
    unsupervised, supervised = curves()
    assert unsupervised == before[0] and int(supervised.split("/")[0]) > 1.3 * int(before[1].split("/")[0])


def test_a_further_trained_model_takes_over_the_adapted_means(cli, here):
    model = load_model("exp/ev/final.mdl")
    gmm = model.gmm
    further = Gmm(gmm.weights, gmm.means + 0.25, gmm.variances, gmm.sizes)
    (here / "mmi.mdl").write_bytes(encode_model(model.transitions, Mixtures.of(further)))
    adapt = "adapt", "--space=exp/ev", "--one-pass", "--spk2utt=ark:data/test/spk2utt", "--output=mdl"
    for options, out in (((), "ml"), (("--final-model=mmi.mdl",), "mmi")):
        cli.ok(*adapt, *options, "exp/ev/final.mdl", "ark:feats/test.ark", out)
    ml, mmi = (load_model(f"{out}/test00.mdl").gmm.means for out in ("ml", "mmi"))
    np.testing.assert_allclose(mmi - ml, 0.25, atol=1e-4)


def test_long_stages_say_how_far_they_are(cli, here, monkeypatch):
    monkeypatch.setattr("kaldi_ev.util.progress.FIRST_SECONDS", 0)
    log = cli.ok(*train()).err
    for words in ("speakers: 20 of 40 (50%)", "fitting the speaker-independent space", "widening, speakers: 39 of 40"):
        assert words in log


def test_training_needs_no_speaker_labels(cli, here, monkeypatch):
    monkeypatch.setattr("kaldi_ev.spaces.pca.GRAM_SPEAKERS", 100)
    (here / "data/train/spk2utt").unlink()
    edit(here / "data/train/utt2spk", lambda lines: [b"%s %s\n" % ((line.split()[0],) * 2) for line in lines])
    assert "from 480 speakers" in cli.ok("train", "data/train", "data/lang", "exp/mono_ali", "exp/utts").err
    decode = "exp/mono/graph", "data/test", "exp/decode"
    labelled, unlabelled, unadapted = (
        errors_in(cli.ok("decode", "--per-utt=true", f"--method={method}", f"exp/{folder}", *decode).out)
        for method, folder in (("ev", "ev"), ("ev", "utts"), ("si", "ev"))
    )
    assert unlabelled - labelled < 0.2 * (unadapted - labelled)


def test_decode_and_compare_cross_validate_alike(cli, here):
    places = "exp/ev", "exp/mono/graph", "data/test"
    options = "--cross-validate=true", "--mllr-threshold=1e6"  # so that the method itself does nothing
    crossed, plain = (
        errors_in(cli.ok("decode", "--method=mllr", *options[skip:], *places, f"exp/decode{skip}").out)
        for skip in (0, 1)
    )
    assert crossed < plain
    assert f" {crossed}/" in cli.ok("compare", "--methods=mllr", "--amounts=1", *options, *places, "exp/compare").out
