"""The one way to run jobs: a Python function, called with each job's number, through the recipe's `$cmd`.

The function is pickled into the step's work folder, and the job is `kaldi-ev job <that file> <number>`. The job
pickles its result and its warnings, or its error, beside that file. So nothing is decided by the text of a log.
"""

import contextlib
import logging
import logging.handlers
import os
import pickle
import shlex
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from kaldi_ev.errors import EXPECTED, KaldiEvError, cause_of
from kaldi_ev.files.inputs import pipe_failure, start_shell

log = logging.getLogger(__name__)
T = TypeVar("T")
_MOST_WARNINGS = 3  # that are repeated from one array of jobs


@dataclass(frozen=True)
class Runner:
    """A recipe's job runner. `words` are `$cmd` with its options, and `work` is a folder that the jobs can see."""

    words: Sequence[str]
    work: Path
    threads: int = 1
    _told: set[str] = field(default_factory=set)

    def run(self, log_file: Path, task: Callable[[int], T], jobs: int = 1, threaded: bool = False) -> list[T]:
        """Call `task` in so many `jobs`, with the numbers from 1, and return their results.

        The name of `log_file` has JOB for the number, unless there is only ever one job.
        """
        file = self.work / f"task.{uuid.uuid4().hex}"
        array = [f"JOB=1:{jobs}"] if "JOB" in log_file.name else []
        reserved = ["--num-threads", str(self.threads)] if threaded and self.threads > 1 else []
        job = ["kaldi-ev", "job", str(file), "JOB" if array else "1"]
        file.write_bytes(pickle.dumps(task))
        try:
            with started([*self.words, *reserved, *array, str(log_file), *job]) as process:
                process.wait()
        finally:
            file.unlink()  # which stops any job that is still running
        reports = [_read_report(_report_of(file, n), of_job(log_file, n)) for n in range(1, jobs + 1)]
        results, warnings = zip(*reports, strict=True)
        self._tell([line for lines in warnings for line in lines], of_job(log_file, "*"))
        return list(results)

    def shell(self, log_file: Path, command: str, jobs: int) -> None:
        """Run a line of bash, with JOB for the number, in so many `jobs`."""
        self.run(log_file, partial(_run_line, command), jobs)

    def _tell(self, warnings: list[str], logs: str) -> None:
        """Repeat the first few of the jobs' warnings that are new. The passes of a step often give the same."""
        new = [line for line in dict.fromkeys(warnings) if line not in self._told]
        self._told.update(new)
        for line in new[:_MOST_WARNINGS]:
            log.warning("%s", line)
        if more := new[_MOST_WARNINGS:]:
            log.warning("%d more warnings are in %s", len(more), logs)


def _run_line(command: str, job: int) -> None:
    if status := start_shell(of_job(command, job)).wait():
        raise pipe_failure(of_job(command, job), status)


def run_job(file: Path, job: int) -> None:
    """The job's side of `Runner.run`."""
    task = pickle.loads(file.read_bytes())
    threading.Thread(target=_stop_when_gone, args=[file], daemon=True).start()
    warnings = logging.handlers.BufferingHandler(sys.maxsize)
    warnings.setLevel(logging.WARNING)
    logging.getLogger("kaldi_ev").addHandler(warnings)
    try:
        result = task(job)
    except EXPECTED as error:
        _report_of(file, job).write_bytes(pickle.dumps(cause_of(error)))
        raise
    _report_of(file, job).write_bytes(pickle.dumps((result, [each.getMessage() for each in warnings.buffer])))


def _stop_when_gone(file: Path) -> None:
    """Stop this job once its step has. A signal to a cluster's runner need not reach the job."""
    while file.exists():
        time.sleep(1)
    os.kill(os.getpid(), signal.SIGTERM)


def _report_of(file: Path, job: int) -> Path:
    return Path(f"{file}.{job}")


def _read_report(report: Path, log_file: str) -> tuple[Any, list[str]]:
    """A job's result and its warnings. A job that failed has left the cause instead, or nothing if it was killed."""
    outcome = pickle.loads(report.read_bytes()) if report.exists() else "a job failed"
    if isinstance(outcome, str):
        raise KaldiEvError(f"{outcome}; see {log_file}")
    return outcome[0], outcome[1]


@contextlib.contextmanager
def started(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A context with a running program. If the context is left before it has ended, it and its children are stopped."""
    sys.stdout.flush()
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            import psutil

            with contextlib.suppress(psutil.NoSuchProcess):
                parent = psutil.Process(process.pid)
                for each in [parent, *(children := parent.children(recursive=True))]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.terminate()
                psutil.wait_procs(children, timeout=5)  # a log that grew after the step had ended would be foreign
            process.wait()


def succeeds(*command: object, **options: Any) -> bool:
    """Run one of the recipe's scripts to its end, and say whether it succeeded."""
    with started(list(map(str, command)), **options) as process:
        return process.wait() == 0


def kaldi(*words: object) -> str:
    """A stage of a pipeline that runs a program of Kaldi's.

    The program may end with status 1, which means that it did no utterance, and it may stop reading early. The step
    judges how many were done over all jobs.
    """
    return f"{{ {shlex.join(map(str, words))} || [ $? -eq 1 ] && cat >/dev/null; }}"


def of_job(pattern: object, job: object) -> str:
    """`pattern` with the number `job` in place of JOB."""
    return str(pattern).replace("JOB", str(job))


def for_each_job(pattern: object, jobs: int) -> list[Path]:
    """The paths that `pattern` stands for, with the numbers from 1 to `jobs` in place of JOB."""
    return [Path(of_job(pattern, job)) for job in range(1, jobs + 1)]
