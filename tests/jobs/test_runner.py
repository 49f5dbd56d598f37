"""Running jobs, and a step's hold on its directory. None of this needs Kaldi."""

import logging
import operator
import time
from functools import partial
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, OWN_RECIPE, names

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import parse_integers
from kaldi_ev.jobs.runner import Runner, kaldi
from kaldi_ev.jobs.workspace import LOGS, RESULTS, check_skipped, move_results, workspace


@pytest.fixture
def runner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    return Runner([str(OWN_RECIPE / "utils/run.pl")], Path())


def test_each_job_gets_its_number_and_its_result_comes_back(runner):
    assert runner.run(Path("log/a.JOB.log"), partial(operator.mul, 10), 3) == [10, 20, 30]
    assert runner.run(Path("log/one.log"), partial(operator.mul, 10)) == [10]
    assert names("log") == {"a.1.log", "a.2.log", "a.3.log", "one.log"}


def test_a_failed_job_is_named_with_its_cause(runner):
    with pytest.raises(KaldiEvError, match=r"^1: expected whole numbers.*found 'x'; see log/a.1.log$"):
        runner.run(Path("log/a.JOB.log"), partial(parse_integers, "x"), 2)
    with pytest.raises(KaldiEvError, match=r"status 1; see log/b.2.log$"):
        runner.shell(Path("log/b.JOB.log"), "[ JOB = 1 ] | cat", 2)


def test_the_cause_does_not_come_from_the_log(runner):
    """Kaldi's programs write into the same log, and may do so in the middle of our line."""
    Path("no_log").write_text('shift; "$@" 2>/dev/null\n')
    with pytest.raises(KaldiEvError, match=r"^gone: No such file or directory; see a.log$"):
        Runner(["bash", "no_log"], Path()).run(Path("a.log"), partial(open, "gone", "r"))


def test_only_status_1_of_a_kaldi_program_passes_and_its_arguments_stay_text(runner):
    program = kaldi("bash", "-c", 'touch "$0"; exit 1', "a $b")
    runner.shell(Path("log/a.log"), f"head -c 999999 /dev/zero | {program}", 1)
    assert Path("a $b").exists()
    with pytest.raises(KaldiEvError):
        runner.shell(Path("log/a.log"), kaldi("bash", "-c", "exit 255"), 1)


def test_the_jobs_warnings_are_repeated_once_and_the_rest_counted(runner, caplog):
    warn = partial(logging.getLogger("kaldi_ev.test").warning, "of job %d")
    for _ in range(2):
        runner.run(Path("log/a.JOB.log"), warn, 5)
    assert caplog.messages == ["of job 1", "of job 2", "of job 3", "2 more warnings are in log/a.*.log"]


def test_a_job_that_no_signal_reaches_stops_when_its_step_has(runner):
    """The runner here returns at once, as a cluster's does when it is stopped."""
    Path("detach").write_text('shift; setsid "$@" 2>said &\nuntil [ -e started ]; do sleep 0.1; done\n')
    with pytest.raises(KaldiEvError):
        Runner(["bash", "detach"], Path()).shell(Path("a.log"), "touch started; sleep 20", 1)
    for _ in range(150):
        if "stopped by a signal" in Path("said").read_text():
            return
        time.sleep(0.1)
    pytest.fail("the job went on")


def test_the_share_skipped(caplog):
    check_skipped(8, 10, 0.2, Path("a.JOB.log"))
    check_skipped(8, 10, 0.2, Path("a.JOB.log"), quiet=True)
    assert caplog.messages == ["2 of 10 utterances were skipped; see a.*.log"]
    with pytest.raises(KaldiEvError, match=r"more than --max-skipped 0\.1 allows"):
        check_skipped(8, 10, 0.1, Path("log"))
    with pytest.raises(KaldiEvError, match="all 10 utterances"):
        check_skipped(0, 10, 1, Path("log"))


def test_our_logs_and_results_are_replaced_and_other_peoples_are_kept(tmp_path):
    (tmp_path / "log").mkdir()
    for name in ("log/a.log", "log/b.log", "trans.1", "trans.2"):
        (tmp_path / name).write_text("theirs")
    for text in ("first", "second"):
        with workspace(tmp_path, RESULTS) as work:
            (tmp_path / "log/a.log").write_text(text)
            (work / "trans.1").write_text(text)
            move_results(work, tmp_path, 1, "trans.JOB")
    assert names(tmp_path) == {".backup", ".kaldi-ev", "log", "trans.1"}
    kept = {str(path.relative_to(tmp_path)): path.read_text() for path in tmp_path.glob(".backup/**/*.*")}
    assert kept == dict.fromkeys((".backup/1/log/a.log", ".backup/1/trans.1", ".backup/1/trans.2"), "theirs")


@pytest.mark.parametrize("new_model", ["35.mdl", "32.mdl"])
def test_the_backup_of_final_mdl_leads_to_the_old_model(tmp_path, new_model):
    for name, text in (("35.mdl", "old"), ("tree", "the same")):
        (tmp_path / name).write_text(text)
    (tmp_path / "final.mdl").symlink_to("35.mdl")
    with workspace(tmp_path, RESULTS):
        (tmp_path / new_model).write_text("new")
        (tmp_path / "final.mdl").unlink()
        (tmp_path / "final.mdl").symlink_to(new_model)
    assert (tmp_path / ".backup/1/final.mdl").read_text() == "old"
    assert "tree" not in names(tmp_path / ".backup/1")


@pytest.mark.parametrize("resumable", [False, True])
def test_a_failed_step_leaves_nothing_unless_it_can_be_resumed(tmp_path, resumable):
    with pytest.raises(KeyboardInterrupt), workspace(tmp_path / "exp/new", LOGS, resumable=resumable) as work:
        (work / "half").touch()
        raise KeyboardInterrupt
    assert (tmp_path / "exp").exists() == resumable
    with workspace(tmp_path / "exp/new", LOGS, resume=True) as work:
        assert (work / "half").exists() == resumable
