"""A --config file means what it means to a shell that sources it. Lines of --name=value count too."""

import subprocess

import pytest

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.config import read_config

DEFAULTS = {"beam": "13.0", "lattice_beam": "6.0", "scoring_opts": ""}


def settings(tmp_path, text):
    (tmp_path / "conf").write_bytes(text.encode())
    return DEFAULTS | read_config(tmp_path / "conf", DEFAULTS)


@pytest.mark.parametrize(
    "text",
    [
        "beam=9.5; lattice_beam=3.5",
        "beam=9.5 lattice_beam=3.5  # it's why",
        "base=4\nbeam=$((base * 2))\nlattice_beam=${base}.5",
        "lattice_beam=$beam; beam=${unset_here:-7}",
        "beam=$(echo 8)\nlattice_beam=`echo 2`; echo chatter",
        "if [ -f gone ]; then\n  beam=1\nelse\n  beam=2\nfi",
        "export beam=5\n. ./other.conf",
        'scoring_opts="--min-lmwt 5\n--max-lmwt=9"',
        "scoring_opts='--a #1'\"; --b 'c'\"",
        "scoring_opts=--a=1\\ \\\n--b=2",
        "set -eu\nbeam=3\nreturn\nbeam=4",
        "name=x value=y names=z; beam=1 && lattice_beam=2",
    ],
)
def test_shell(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.conf").write_text("lattice_beam=1\n")
    found = settings(tmp_path, text)
    program = (
        'beam=13.0 lattice_beam=6.0 scoring_opts=; . ./conf >&2; printf "%s|" "$beam" "$lattice_beam" "$scoring_opts"'
    )
    expected = subprocess.run(["bash", "-c", program], capture_output=True, text=True).stdout.split("|")[:3]
    assert list(found.values()) == expected != list(DEFAULTS.values())


@pytest.mark.parametrize(
    "text",
    [
        "--beam=9\n--lattice-beam=3",
        "--beam=9 --lattice_beam=3 # why",
        "beam=9\nlattice-beam=3",
        "\ufeffbeam=9\r\n\r\nlattice_beam='3'\r\n",
        "--beam=9\nlattice_beam=$((beam / 3))",
    ],
)
def test_other_forms(tmp_path, text):
    assert settings(tmp_path, text) == DEFAULTS | {"beam": "9", "lattice_beam": "3"}


def test_a_programs_options_are_literal(tmp_path):
    assert settings(tmp_path, "--scoring-opts=$HOME|x")["scoring_opts"] == "$HOME|x"


@pytest.mark.parametrize(
    ("text", "words"), [("beam = 9", "beam: command not found"), ("beam=9 (was 13)", "was 13"), ("exit", "ends the")]
)
def test_neither(tmp_path, text, words):
    with pytest.raises(KaldiEvError, match=words):
        settings(tmp_path, text)


def test_commands_read_shell_too(cli, here):
    (here / "one").write_text("name=non; beam=$((2 + 3))\n")
    (here / "two").write_text("tail=sense; method=$beam$tail\n")
    log = cli.fails("decode", "--config=one", "--config=two", "exp/ev", "g", "d", "o", saying="'5sense'").err
    assert "'name'" in log and "'tail'" not in log
