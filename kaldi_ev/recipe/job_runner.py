"""Running jobs through a recipe's `$cmd`, such as run.pl or slurm.pl."""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import to_text


@dataclass(frozen=True)
class JobRunner:
    """A recipe's `$cmd`: `words` are the runner and its options, and an array has `jobs` jobs."""

    words: tuple[str, ...]
    jobs: int

    def run(self, log: str, command: Sequence[object], threads: int = 1) -> list[str]:
        """Run `command` and wait for it, as an array if the path `log` has JOB in it. Returns the text of each log.

        `threads` are only reserved from the runner. If a job fails, raises KaldiEvError with the first error that was
        logged.
        """
        array = [f"JOB=1:{self.jobs}"] if "JOB" in log else []
        options = ["--num-threads", str(threads)] if threads > 1 else []
        done = subprocess.run([*self.words, *options, *array, log, *map(str, command)], capture_output=True)
        paths = for_each_job(log, self.jobs if array else 1)
        texts = [to_text(path.read_bytes()) if path.is_file() else "" for path in paths]
        if done.returncode:
            for path, text in zip(paths, texts, strict=True):
                if error := re.search(r"^ERROR \([^)]*\) (.*)", text, re.MULTILINE):
                    raise KaldiEvError(f"{error[1]} (see {path})")
            raise KaldiEvError(to_text(done.stderr).strip() or f"a job failed; see {log.replace('JOB', '*')}")
        return texts


def for_each_job(pattern: str, jobs: int) -> list[Path]:
    """The paths that `pattern` stands for, with the numbers from 1 to `jobs` in place of JOB. They need not exist."""
    return [Path(pattern.replace("JOB", str(job))) for job in range(1, jobs + 1)]
