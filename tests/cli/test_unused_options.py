"""An option is used, refused, or named in a warning."""

import shutil
from dataclasses import fields

import pytest

from kaldi_ev.methods.chain import known_methods
from kaldi_ev.options import AdaptOptions

ADAPT = ("adapt", "--space=exp/ev", "--one-pass=true", "--output=trans")
TABLES = ("exp/ev/final.mdl", "ark:feats/test.ark", "ark:out")
DECODE = ("exp/ev", "exp/mono/graph", "data/test", "exp/ev/decode")
TRAIN = ("data/train", "data/lang", "exp/mono_ali", "exp/new")


def test_every_option_of_the_methods_is_shared_or_names_its_readers():
    named = {name for method in known_methods().values() for name in method.options}
    shared = {"method", "silence_weight", "num_iters", "cross_validate"}
    assert named == {field.name for field in fields(AdaptOptions)} - shared


@pytest.mark.parametrize(
    ("command", "unused", "used"),
    [
        ((*ADAPT, "--method=ev"), "--tau=3", "--fmllr-update-type=diag"),
        ((*ADAPT, "--method=map"), "--discount=0.5", "--tau=3"),
        (ADAPT, "--input=ali", "--discount=0.5"),
        (ADAPT, "--final-model=exp/ev/final.mdl", "--num-iters=1"),
        ((*ADAPT, "--incremental=true"), "--num-iters=2", "--prior=false"),
        (("decode", "--one-pass=true"), "--first-beam=5", "--beam=9"),
        (("decode", "--method=si"), "--sev-trigger=5", "--first-beam=5"),
        (("compare", "--methods=si,map", "--curve=false"), "--rsw-weights=free", "--tau=3"),
        (("train", "--space=mllr-b"), "--tau=3", "--regression-classes=2"),
        (("train", "--space=kernel"), "--simulate=false", "--tau=3"),
    ],
)
def test_an_option_that_changes_nothing_is_named(cli, here, command, unused, used):
    arguments = {"adapt": TABLES, "train": TRAIN}.get(command[0], DECODE)
    said = cli.ok(*command, unused, used, *arguments).err
    assert said.count(" is ignored") == 1 and f"{unused.split('=')[0]} is ignored" in said


@pytest.mark.parametrize(("output", "fewest", "results"), [("trans", 9, 2), ("weights", 9, 2), ("trans", 1000, 1)])
def test_a_frame_step_changes_a_one_pass_estimate_from_long_speech(cli, here, monkeypatch, output, fewest, results):
    monkeypatch.setattr("kaldi_ev.tuning.FEWEST_STEPPED_FRAMES", fewest)
    written = set()
    for step in (1, 4):
        assert "ignored" not in cli.ok(*ADAPT, f"--output={output}", f"--frame-step={step}", *TABLES).err
        written.add((here / "out").read_bytes())
    assert len(written) == results


def test_the_alignment_model_is_used_together_with_a_space(cli, an4, tmp_path):
    for name in ("final.ev", "final.mdl"):
        shutil.copy(f"exp/tri3_ev/{name}", tmp_path)
    cli.ok("feats", "exp/tri3", "data/test", f"ark,scp:{tmp_path}/feats,{tmp_path}/scp")
    (tmp_path / "scp").write_text((tmp_path / "scp").read_text().splitlines()[0])
    adapt = ("adapt", f"--space={tmp_path}", "--one-pass=true", "--output=trans")
    tables = (tmp_path / "final.mdl", f"scp:{tmp_path}/scp", f"ark:{tmp_path}/out")
    cli.fails(*adapt, *tables, saying="needs that system's final.alimdl")
    assert "ignored" not in cli.ok(*adapt, "--alignment-model=exp/tri3/final.alimdl", *tables).err
    cli.fails(*adapt, "--alignment-model=exp/tri2/final.mdl", *tables, saying=["tri2/final.mdl", "do not belong"])
