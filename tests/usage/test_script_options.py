"""How the scripts read their options. None of this needs Kaldi."""

import os
from pathlib import Path

import pytest
from helpers import shell

from kaldi_ev.steps.decode_step import Options
from kaldi_ev.usage.parsing import ScriptCommand, parse

ARGUMENTS = "graph data exp/decode"


@pytest.fixture(autouse=True)
def stubs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    cli.ok("install-steps")


def read(*words):
    return parse(Options, words, kind=ScriptCommand)


def test_the_command_line_overrides_the_config_which_overrides_path_sh():
    assert read() == Options()
    Path("path.sh").write_text("no_such_command; nj=7 beam=8 stage=2\n")
    Path("conf").write_text("nj=2 beam=$((beam + 1)); export exported=yes; data_dir=no\n")
    options = read("--nj", "3", "--config", "conf", "--scoring_opts=a $b; c", "--si-dir", "", "--reestimate", "")
    assert options == Options(nj=3, beam=9, stage=2, scoring_opts="a $b; c")
    assert os.environ["exported"] == "yes"  # noqa: SIM112


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"--nope 1 {ARGUMENTS}", "--nope"),
        ("--beam", "requires an argument"),
        (f"--beam 1.2.3 {ARGUMENTS}", "'1.2.3' is not a valid"),
        (f"--fast maybe {ARGUMENTS}", "'maybe' is not a valid"),
        (f"--nj 0 {ARGUMENTS}", "0 is not in the range"),
        (f"--config gone {ARGUMENTS}", "gone"),
        (f"{ARGUMENTS} more", "more"),
    ],
)
def test_a_bad_option_is_one_error_in_the_scripts_name(words, message):
    done = shell(f"beam=x steps_ev/decode_ev.sh {words}", check=False)
    assert done.returncode
    assert done.stderr.startswith("ERROR (steps_ev/decode_ev.sh) ")
    assert message in done.stderr.splitlines()[0]


def test_an_empty_text_is_a_value():
    Path("conf").write_text("scale_opts=\n")
    assert read("--config", "conf").scale_opts == read("--scale-opts", "").scale_opts == ""


def test_an_option_that_only_kaldis_script_uses_gets_a_warning():
    said = shell(f"steps_ev/decode_ev.sh --cleanup false --distribute true {ARGUMENTS}", check=False).stderr
    assert said.splitlines()[:-1] == ["WARNING (steps_ev/decode_ev.sh) --cleanup is ignored: it has no meaning here"]


def test_without_kaldi_ev_a_stub_says_so():
    assert "kaldi-ev is not on the PATH" in shell("PATH=/usr/bin:/bin steps_ev/train_ev.sh", check=False).stderr
