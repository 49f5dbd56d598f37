"""Checks that several steps make before any work."""

import logging
import re
import shutil
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_symbols
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.pipeline.finding import suggest_finding

log = logging.getLogger(__name__)
_UNSAFE = re.compile(r"""[\s\x00-\x1f$`"'\\;&|<>(){}*?!#\[\]]|^[-~]|JOB""", re.ASCII)


def require_plain_paths(*paths: Path | None) -> None:
    """Raise KaldiEvError for a path that a shell would interpret. Kaldi's job runners paste them into a command."""
    for path in filter(None, paths):
        if _UNSAFE.search(str(path)):
            raise KaldiEvError(
                f"Kaldi's job runners cannot pass on the path '{path}', which has a space, a shell character or the "
                "word JOB. Use a symbolic link with a plain name"
            )


def require_programs(cmd: str, *names: str) -> None:
    """Raise KaldiEvError unless the job runner `cmd` and the programs `names` are on the PATH."""
    for name in (*(cmd.split()[:1] or ["the program of --cmd"]), *names):
        if not shutil.which(name):
            raise KaldiEvError(f"{name} is not on the PATH; check path.sh")


def count_jobs_for(data: DataDir, wanted: int, finds_speakers: bool, suggest: bool = True) -> int:
    """The number of jobs. More than the data has speakers is an error, unless the step is to find the speakers."""
    speakers = len(data.speakers())
    if finds_speakers:
        return min(wanted, speakers)
    if suggest:
        suggest_finding(len(data.utt2spk), speakers, "--find-speakers true")
    data.check_jobs(wanted)
    return wanted


def check_text(data: DataDir, words: Path) -> None:
    """Warn if the transcripts are unreadable, or do not fit the words.txt `words`. Kaldi's scripts go on then too."""
    try:
        if text := data.text():
            check_words(text, data.path / "text", read_symbols(words).values(), words)
    except KaldiEvError as error:
        log.warning("%s", error)
