"""Checks of a data directory that several steps make before any work."""

import logging
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_symbols
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.pipeline.finding import suggest_finding

log = logging.getLogger(__name__)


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
