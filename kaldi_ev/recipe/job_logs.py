"""The logs of a script's jobs: making room for new ones, and reading how the jobs went."""

import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import BACKUP
from kaldi_ev.files.paths import numbered
from kaldi_ev.recipe.job_runner import for_each_job

log = logging.getLogger(__name__)
# Our logs are known by what is in them: the words of run_jobs or mark_logs in steps/jobs.sh, or our scratch folder.
_OURS = (b"set -o pipefail ; ", b"# Run by kaldi_ev.", b"/.kaldi-ev-work/")
_WARNING = re.compile(rb"^WARNING \(kaldi-ev|Did not successfully decode|Failed to decode|No features for")


def clear_logs(patterns: Iterable[Path]) -> None:
    """Clear the logs that match `patterns`: remove ours, and move others from <dir>/log to <dir>/.backup/log.<number>.

    JOB in a file's name stands for any number. The backup's number is the lowest in which the log's name is free, so
    one such folder may hold the logs of several runs.
    """
    for pattern in patterns:
        names = numbered(pattern.parent, pattern.name).values() if "JOB" in pattern.name else [pattern.name]
        number = 1
        for path in filter(Path.is_file, (pattern.parent / name for name in names)):
            text = path.read_bytes()
            if any(sign in text for sign in _OURS):
                path.unlink()
                continue
            while (backup := path.parent.parent / BACKUP / f"log.{number}" / path.name).exists():
                number += 1
            backup.parent.mkdir(parents=True, exist_ok=True)
            path.rename(backup)


def check_logs(pattern: str, jobs: int, data: Path, programs: Sequence[str], max_skipped: float, quiet: bool) -> None:
    """Raise KaldiEvError if one of the `programs` did none of the utterances, or skipped a share above `max_skipped`.

    `pattern` names the logs, with JOB. Each program's `Done <number>` is summed over the jobs, and compared with the
    utt2spk of the data directory `data`. Unless `quiet`, warn of the utterances that the last program skipped, and of
    each log that has warnings.
    """
    texts = {path: path.read_bytes() for path in for_each_job(pattern, jobs) if path.is_file()}
    for path, text in texts.items():
        if not quiet and (count := sum(bool(_WARNING.search(line)) for line in text.split(b"\n"))):
            log.warning("%d warnings about speakers or utterances; see %s", count, path)
    total, see = (data / "utt2spk").read_bytes().count(b"\n"), f"see {pattern.replace('JOB', '*')}"
    for program in programs:
        skipped = total - sum(_count_done(text, program) for text in texts.values())
        message = f"{skipped} of {total} utterances were skipped"
        if skipped == total:
            raise KaldiEvError(f"all {total} utterances were skipped; {see}")
        if skipped > max_skipped * total + 1e-9:
            raise KaldiEvError(f"{message}, more than --max-skipped {max_skipped:g} allows; {see}")
        if skipped > 0 and program == programs[-1] and not quiet:
            log.warning("%s; %s", message, see)


def _count_done(text: bytes, program: str) -> int:
    """The number in the last `Done <number>` that `program` logged, or 0."""
    counts = re.findall(rb"^LOG \(%b[^ \n]* Done (\d+)" % re.escape(program).encode(), text, re.MULTILINE)
    return int(counts[-1]) if counts else 0
