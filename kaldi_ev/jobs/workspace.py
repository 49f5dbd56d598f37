"""What every step does around its jobs: its hold on the output directory, and moving results in."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import locked
from kaldi_ev.files.ownership import guarded
from kaldi_ev.files.paths import numbered, present, remove_if_empty
from kaldi_ev.jobs.runner import for_each_job, of_job, succeeds

log = logging.getLogger(__name__)
WORK = ".kaldi-ev-work"
# What a step may overwrite in its directory.
LOGS = ("log/*",)
RESULTS = ("[!.]*", "scor*/**/*", *LOGS)


def script_name() -> str:
    """The name under which the running step was called."""
    return str(click.get_current_context().info_name)


def say(message: str) -> None:
    """Print a line of progress in the script's name, as Kaldi's scripts do."""
    click.echo(f"{script_name()}: {message}")


@contextlib.contextmanager
def workspace(target: Path, overwrites: Sequence[str], resume: bool = False, resumable: bool = False) -> Iterator[Path]:
    """A context in which a step has the directory `target` to itself. It gives a folder for unfinished files.

    The files that match `overwrites` are `guarded`. The folder goes at the end, but a `resumable` step that fails
    leaves it, for a run that is to `resume`.
    """
    if present(target) and not target.is_dir():
        raise KaldiEvError(f"{target} is not a folder")
    work, new_folders = target / WORK, [folder for folder in (target, *target.parents) if not folder.exists()]
    with contextlib.ExitStack() as stack:
        for folder in reversed(new_folders):
            folder.mkdir(exist_ok=True)
            stack.callback(remove_if_empty, folder)
        try:
            stack.enter_context(locked(target))
        except OSError as error:  # a file system may have no locks
            if isinstance(error, BlockingIOError):
                raise KaldiEvError(f"another run is writing into {target}") from None
        stack.enter_context(guarded(target, overwrites))
        if not resume:
            shutil.rmtree(work, ignore_errors=True)
        work.mkdir(exist_ok=True)
        if not resumable:
            stack.callback(shutil.rmtree, work, ignore_errors=True)
        yield work
        shutil.rmtree(work, ignore_errors=True)


def move_results(source: Path, target: Path, jobs: int, *patterns: str) -> None:
    """Move the jobs' files, `patterns` with JOB, into the guarded `target`, and remove those of further jobs."""
    for pattern in patterns:
        for job, name in numbered(target, pattern).items():
            if job > jobs:
                (target / name).unlink()
        for path in for_each_job(source / pattern, jobs):
            path.replace(target / path.name)


def check_skipped(done: int, total: int, max_skipped: float, logs: Path, quiet: bool = False) -> None:
    """Raise KaldiEvError if no utterance was `done`, or too many were skipped. Unless `quiet`, warn of any."""
    message, see = f"{total - done} of {total} utterances were skipped", f"see {of_job(logs, '*')}"
    if not done:
        raise KaldiEvError(f"all {total} utterances were skipped; {see}")
    if total - done > max_skipped * total + 1e-9:
        raise KaldiEvError(f"{message}, more than --max-skipped {max_skipped:g} allows; {see}")
    if done < total and not quiet:
        log.warning("%s; %s", message, see)


def count_lines(pattern: Path, jobs: int) -> int:
    """The lines in all the jobs' files. Kaldi's decoders and aligners write one for each utterance that they did."""
    return sum(path.read_bytes().count(b"\n") for path in for_each_job(pattern, jobs))


def report(script: str, *arguments: object) -> None:
    """Run one of Kaldi's scripts that only reports, if the recipe has it. As in Kaldi, it may fail."""
    if shutil.which(script) and not succeeds(script, *arguments):
        log.warning("%s failed, which affects only its report", script)
