"""Odd and bad inputs: the clean result, a warning and a count, or one clear error and no output."""

import pickle
import shutil
import struct

import kaldiio
import numpy as np
import pytest
from helpers import matrices

from kaldi_ev.kaldi.model_file import load_model, read_mixtures
from kaldi_ev.tables.matrices import read_integers, read_vector
from kaldi_ev.tables.table_reader import read_all


@pytest.fixture
def here(an4_copy, golden, inputs, tmp_path, monkeypatch):
    """A folder with short names for everything."""
    links = {
        "g": golden,
        "in": inputs,
        "exp": an4_copy / "exp",
        "data": an4_copy / "data",
        "mfcc": an4_copy / "mfcc",
    }
    for name, target in links.items():
        (tmp_path / name).symlink_to(target)
    monkeypatch.chdir(tmp_path)
    return tmp_path


MODEL, FEATS, ALI, SPACE = (
    "exp/tri1/final.mdl",
    "ark:g/feats.delta.ark",
    "ark:g/ali.ark",
    "exp/tri1_ev/final.ev",
)


def adapt(*options, model=MODEL, feats=FEATS, post=ALI, out="ark:out", space=SPACE, command="adapt"):
    method = ["--method=ev", "--output=weights", f"--space={space}"] if command == "adapt" else []
    return [command, "--input=ali", *method, *options, model, feats, post, out]


def tables():
    return matrices("g/feats.delta.ark"), read_all(ALI, read_integers)


def weights():
    return {key: value.tolist() for key, value in read_all("ark:out", read_vector).items()}


def make_bad_files(here):
    feats, _ = tables()
    first = next(iter(feats))
    for name, path in (("cut.mdl", MODEL), ("cut.ev", SPACE)):
        (here / name).write_bytes((here / path).read_bytes()[:500_000])
    damaged = bytearray((here / SPACE).read_bytes())
    damaged[len(damaged) // 2] ^= 1
    (here / "flipped.ev").write_bytes(damaged)
    head = (here / MODEL).read_bytes().split(b"<DIMENSION>")[0]
    (here / "nnet3.mdl").write_bytes(head + b"<Nnet3> \ninput-node")
    (here / "sgmm.mdl").write_bytes(head + b"<SGMM> <NUMPDFS> ")
    (here / "huge.ark").write_bytes(b"a \0BFM " + struct.pack("<bibi", 4, 9_000_000, 4, 100))
    (here / "limit.ark").write_bytes(b"a \0BFM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 39))
    (here / "key.ark").write_bytes(b"k" * 10_000 + b" [ 1 ]\n")
    (here / "pickle.ark").write_bytes(first.encode() + b" PKL" + pickle.dumps(Trap()))
    (here / "pickle.scp").write_text(f"{first} pickle.ark:{len(first) + 1}\n")
    (here / "twice.ark").write_bytes((here / "g/feats.delta.ark").read_bytes() * 2)
    (here / "empty").touch()
    kaldiio.save_ark("raw.ark", {key: value[:, :13] for key, value in feats.items()})


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


STOPS = [
    ({"feats": "ark:in/truncated.ark"}, ["in/truncated.ark", "fcaw-an407", "truncated"]),
    ({"feats": "ark:gone.ark"}, ["gone.ark", "No such file"]),
    ({"feats": "ark:exp"}, ["exp", "directory"]),
    ({"feats": "ark:empty"}, ["empty has no utterances"]),
    ({"feats": "g/feats.delta.ark"}, ["not an rspecifier", "ark:g/feats.delta.ark"]),
    ({"feats": "ark,x:g/feats.delta.ark"}, ["'x'"]),
    ({"feats": "ark:cat g/feats.delta.ark; exit 3 |"}, ["exit 3", "status 3"]),
    ({"feats": "ark:(cat g/feats.delta.ark; exit 4) | cat |"}, ["status 4"]),
    ({"feats": "ark:head -c 999 g/feats.delta.ark; exit 5 |"}, ["status 5"]),
    ({"post": "ark:cat g/ali.ark; false |"}, ["status 1"]),
    ({"out": "ark:| cat >/dev/null; exit 6"}, ["status 6"]),
    ({"out": "ark:| (cat >/dev/null; exit 7) | cat"}, ["status 7"]),
    ({"out": "ark:/dev/full"}, ["/dev/full", "No space"]),
    ({"out": "ark:nowhere/out"}, ["no folder nowhere"]),
    ({"out": "out"}, ["not a wspecifier"]),
    ({"feats": "ark:g/feats.lda.ark"}, ["40 dimensions", "has 39", "final.mat"]),
    ({"feats": "ark:raw.ark"}, ["13 dimensions", "has 39", "add-deltas"]),
    ({"post": "ark:in/every-third-frame.ali.txt"}, ["398", "133", "subsampled by 3"]),
    ({"post": "ark:in/phones-not-transitions.ali"}, ["not this model's transition-ids"]),
    ({"post": "ark:g/ali.pdf.txt"}, ["not this model's transition-ids"]),
    (
        {"model": "exp/tri2/final.mdl", "feats": "ark:g/feats.lda.ark", "command": "acc-stats"},
        ["another tree"],
    ),
    ({"post": "ark:g/post.ark"}, ["expected an alignment", "--input"]),
    ({"post": "ark:in/post.text.ark"}, ["expected an alignment", "--input"]),
    ({"feats": ALI, "post": FEATS}, ["expected a matrix"]),
    ({"model": "nnet3.mdl"}, ["nnet3", "GMM"]),
    ({"model": "sgmm.mdl"}, ["SGMM", "GMM-HMM"]),
    ({"model": "cut.mdl"}, ["cut.mdl", "pdf", "truncated"]),
    ({"model": "exp/tri1/tree"}, ["decision tree"]),
    ({"model": SPACE}, ["expected a model"]),
    ({"feats": "ark:" + MODEL}, ["a model, not a table"]),
    ({"feats": "ark:g/mllr.mat"}, ["single matrix"]),
    ({"feats": "ark:in/plain.scp"}, ["scp:"]),
    ({"feats": "scp:in/plain.ark"}, ["binary"]),
    ({"feats": "ark:huge.ark"}, ["huge.ark", "truncated"]),
    ({"feats": "ark:cat huge.ark |"}, ["truncated"]),
    ({"feats": "ark:limit.ark"}, ["limit"]),
    ({"feats": "ark:key.ark"}, ["4096"]),
    ({"feats": "ark:pickle.ark"}, ["pickle"]),
    ({"feats": "scp:pickle.scp"}, ["pickle"]),
    ({"feats": "ark:twice.ark"}, ["repeated"]),
    ({"space": "cut.ev"}, ["cut.ev", "truncated", "entry"]),
    ({"space": "flipped.ev"}, ["flipped.ev", "checksum"]),
    ({"space": "empty"}, ["empty"]),
    ({"space": MODEL}, ["not an eigenspace"]),
    ({"space": "exp/tri3_ev/final.ev"}, ["do not belong together"]),
]


@pytest.mark.parametrize(("change", "words"), STOPS, ids=lambda value: str(value)[:50])
def test_stops_and_leaves_nothing(cli, here, change, words):
    make_bad_files(here)
    before = sorted(here.iterdir())
    for command in ("adapt", "acc-stats")[: 1 if "space" in change or SPACE in change.values() else 2]:
        cli.fails(*adapt(**{"command": command} | change), saying=words)
    assert sorted(here.iterdir()) == before


def test_space_of_another_model_of_the_same_size(cli, here):
    shutil.copytree("exp/tri3_ev", "ev")
    shutil.copy("ev/final.alimdl", "ev/final.mdl")
    cli.fails("decode", "ev", "exp/tri3/graph", "data/test", "out", saying="do not belong together")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--input=post"], "--input"),
        (["--input=gpost"], "--input"),
        (["--spk2utt=ark:g/utt2spk"], "utt2spk in place of spk2utt"),
        (["--silence-weight=0.1"], "--silence-phones"),
        (["--method=map"], "no weights"),
        (["--method=fmllr", "--output=gmm"], "--output=trans"),
        (["--output=mdl"], "folder"),
        (["--tau=nan"], "finite"),
        (["--no-such-option"], "--no-such-option"),
    ],
)
def test_bad_options(cli, here, options, words):
    cli.fails(*adapt(*options), saying=words)


@pytest.mark.parametrize("fault", ["nan", "infinite", "empty", "no features", "no alignment", "wrong length"])
@pytest.mark.parametrize("per_speaker", [False, True])
def test_one_bad_utterance_is_named_skipped_and_counted(cli, here, fault, per_speaker):
    feats, alignments = tables()
    victim, options = "fcaw-an408", ["--spk2utt=ark:spk2utt"] * per_speaker
    (here / "spk2utt").write_text("".join(f"{key} {key}\n" for key in feats))
    cli.ok(*adapt(*options))
    clean = weights()
    feats[victim] = {
        "nan": feats[victim] * np.nan,
        "infinite": feats[victim] + np.inf,
        "empty": np.zeros((0, 0), "f4"),
    }.get(fault, feats[victim])
    alignments[victim] = alignments[victim][: -9 if fault == "wrong length" else None]
    {"no features": feats, "no alignment": alignments}.get(fault, {}).pop(victim, None)
    kaldiio.save_ark("feats", feats)
    kaldiio.save_ark("ali", dict(reversed(alignments.items())))
    log = cli.ok(*adapt(*options, feats="ark:feats", post="ark,s,cs:cat ali |")).err
    assert victim in log and "Done 12, failed 1" in log
    del clean[victim]
    for key, expected in clean.items():
        np.testing.assert_allclose(weights()[key], expected, atol=1e-4)


def test_too_many_skipped_fail_the_run(cli, here):
    cli.fails(*adapt(feats="ark:in/nan.ark"), saying=["1 of 2", "--max-skipped"])
    assert not (here / "out").exists()
    cli.ok(*adapt("--max-skipped=0.5", feats="ark:in/nan.ark"))


@pytest.mark.parametrize("method", ["auto", "ev", "mllr+map"])
@pytest.mark.parametrize("case", ["20 frames", "silence", "no alignment"])
def test_a_speaker_with_next_to_nothing_still_gets_a_model(cli, here, method, case):
    feats, alignments = tables()
    (here / "spk2utt").write_text(f"rich {' '.join(feats)}\npoor odd\n")
    feats["odd"], alignments["odd"] = feats["fcaw-an406"][:20], alignments["fcaw-an406"][:20]
    if case == "silence":
        feats["odd"], alignments["odd"] = feats["fcaw-an406"], np.ones(398, np.int32)
    if case == "no alignment":
        del alignments["odd"]
    kaldiio.save_ark("feats", feats)
    kaldiio.save_ark("ali", alignments)
    options = (
        f"--method={method}",
        "--output=gmm",
        "--spk2utt=ark:spk2utt",
        "--silence-phones=1:2:3:4:5",
        "--silence-weight=0",
    )
    log = cli.ok(*adapt(*options, feats="ark:feats", post="ark:ali")).err
    assert log.count("WARNING") == 1 and "'poor'" in log
    assert list(read_all("ark:out", read_mixtures)) == ["rich", "poor"]


def test_speakers_names_stay_text(cli, here):
    names = ["../x", "a/b", "/abs", "..", "$(touch${IFS}pwned)", "a%2Fb", "é|"]
    (here / "spk2utt").write_text("".join(f"{name} {key}\n" for name, key in zip(names, tables()[0], strict=False)))
    before = set(here.iterdir())
    cli.ok(*adapt("--output=mdl", "--spk2utt=ark:spk2utt", out="my modèls/deep"))
    assert set(here.iterdir()) - before == {here / "my modèls"}
    assert [load_model(path).gmm.dim for path in here.glob("my modèls/deep/*.mdl")] == [39] * len(names)


def test_equivalent_inputs_give_the_same_bytes(cli, here):
    cli.ok(*adapt(feats="ark:in/plain.ark"))
    expected = (here / "out").read_bytes()
    (here / "a file é").write_bytes(b"\xef\xbb\xbf" + (here / "g/ali.ark").read_bytes())
    (here / "crlf").write_bytes(
        b"".join(f"{k}\t{' '.join(map(str, v))}\r\n\r\n".encode() for k, v in tables()[1].items())
    )
    (here / "conf").write_text("--input=ali\n")
    for change in (
        {"feats": "ark:in/double.ark"},
        {"post": "ark:in/ali.text.gz"},
        {"post": "ark:a file é"},
        {"post": "ark:crlf"},
        {"model": f"cat {MODEL} |"},
    ):
        cli.ok(*adapt("--config=conf", "--num-threads=2", **{"feats": "ark:in/plain.ark"} | change))
        assert (here / "out").read_bytes() == expected
