"""Kills, full disks and closed pipes, in real processes."""

import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, contents, shell

from kaldi_ev.files.outputs import Outputs

ADAPT = "kaldi-ev adapt --space=exp/ev/final.ev --one-pass --method=ev exp/ev/final.mdl"
TRAIN = "kaldi-ev train data/train data/lang exp/mono_ali exp/ev"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_kill_keeps_the_old_output_and_a_rerun_is_undisturbed(here, number):
    shell(f"{ADAPT} ark:feats/test.ark ark:out")
    before = contents(here)
    process = subprocess.Popen(
        [*ADAPT.split(), "ark:-", "ark:out"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=ENVIRONMENT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    process.stdin.write((here / "feats/test.ark").read_bytes()[:400_000])
    process.stdin.flush()
    while not any(path.stat().st_size for path in here.glob(".kaldi-ev*.part/*")):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(number)
    assert b"Traceback" not in process.communicate()[1] and process.returncode != 0
    assert (here / "out").read_bytes() == before[Path("out")]
    shell(f"{ADAPT} ark:feats/test.ark ark:out")
    assert contents(here) == before


@pytest.mark.parametrize(
    ("kilobytes", "command"),
    [
        (5, f"{ADAPT} ark:feats/test.ark ark:out"),
        (5, f"{ADAPT} --output=mdl ark:feats/test.ark models"),
        (5, TRAIN),
        (100, TRAIN),
        (300, f"{TRAIN} --precision=full"),
    ],
)
def test_a_full_disk_changes_nothing(here, kilobytes, command):
    (here / "out").write_text("old")
    before = contents(here)
    done = shell(f"ulimit -f {kilobytes}; {command}", check=False)
    assert done.returncode == 1 and "ERROR" in done.stderr and "cannot write" in done.stderr
    assert contents(here) == before


@pytest.mark.parametrize("ending", ["ark:- | head -c 9", "'ark:| head -c 9'"])
def test_a_closed_pipe_is_an_error(here, ending):
    done = shell(f"{ADAPT} ark:feats/test.ark {ending}", check=False)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "ERROR" in done.stderr


def test_false_headers_are_refused_under_a_memory_cap(here):
    header = r"printf 'a \000BFM \004\000\000\200\000\004\144\000\000\000'"  # 3 GB
    done = shell(f"ulimit -v 1000000 -t 20; ({header}; head -c 9999 /dev/zero) | {ADAPT} ark:- ark:out", check=False)
    assert "truncated" in done.stderr


def test_two_jobs_share_a_folder(tmp_path):
    with Outputs() as one:
        one.put(tmp_path / "a", b"1")
        with Outputs() as other:
            other.put(tmp_path / "b", b"2")
    assert contents(tmp_path) == {Path("a"): b"1", Path("b"): b"2"}


@pytest.mark.parametrize("ending", ["ark:- | head -c 9", "'ark:| head -c 9'"])
def test_a_reader_of_features_may_stop_early(here, ending):
    assert "ERROR" not in shell(f"kaldi-ev feats exp/ev data/train {ending}").stderr


def test_a_job_that_is_suspended_while_it_waits_on_a_pipe_loses_no_bytes(here):
    """Kaldi's path.sh files set PYTHONUNBUFFERED, under which a signal cuts a write to stdout short."""
    command = f"{ADAPT} --output=likes ark:feats/test.ark ark:-"
    shell(f"{command} >whole")
    process = subprocess.Popen(command.split(), stdout=subprocess.PIPE, env=ENVIRONMENT | {"PYTHONUNBUFFERED": "1"})
    received = b""
    for _ in range(10):
        received += process.stdout.read(20_000)
        time.sleep(0.05)  # it fills the pipe, and waits
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.01)
        process.send_signal(signal.SIGCONT)
    received += process.stdout.read()
    assert process.wait() == 0 and received == (here / "whole").read_bytes()
