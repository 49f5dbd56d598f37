"""Words with their times, and the forms that they are written in."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.audio.folders import as_key
from kaldi_ev.files.source import to_bytes


class Word(NamedTuple):
    """A word's `text`, and its `start` and `end` in seconds from the start of the recording.

    `speaker` is empty unless speakers were found.
    """

    text: str
    start: float
    end: float
    speaker: str = ""


@dataclass(frozen=True)
class Transcript:
    """The `words` recognised in a recording, which has this `name` and lasts so many `seconds`."""

    name: str
    seconds: float
    words: list[Word]

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)

    def ctm(self) -> str:
        """A line for each word, as from steps/get_ctm.sh: the name, a channel, the start, the length and the word."""
        name = as_key(self.name)
        return "".join(f"{name} 1 {word.start:.2f} {word.end - word.start:.2f} {word.text}\n" for word in self.words)

    def textgrid(self) -> str:
        """The text of a TextGrid for Praat, with a tier of words for each speaker."""
        return textgrid(tiers_by_speaker("words", self.words), self.seconds)


def tiers_by_speaker(title: str, words: Iterable[Word]) -> dict[str, list[Word]]:
    """One tier called `title`; or, if there are several speakers, one for each, such as "anna - words"."""
    tiers: dict[str, list[Word]] = {}
    for word in words:
        tiers.setdefault(f"{word.speaker} - {title}", []).append(word)
    return tiers if len(tiers) > 1 else {title: next(iter(tiers.values()), [])}


def textgrid(tiers: Mapping[str, Sequence[Word]], seconds: float) -> str:
    """The text of a TextGrid with these tiers. An interval that overlaps the one before it starts where that ends."""
    from praatio import textgrid as praat

    seconds = max([seconds, *(word.end for words in tiers.values() for word in words)])
    grid = praat.Textgrid(0, seconds)
    for title, words in tiers.items():
        intervals, reached = [], 0.0
        for word in sorted(words, key=lambda each: each.start):
            if word.end > (start := max(word.start, reached)):
                intervals.append((start, reached := word.end, _as_unicode(word.text)))
        grid.addTier(praat.IntervalTier(_as_unicode(title), intervals, 0, seconds))
    with tempfile.TemporaryDirectory() as scratch:
        grid.save(f"{scratch}/grid", "long_textgrid", includeBlankSpaces=True)
        return Path(scratch, "grid").read_text("utf-8")


def _as_unicode(text: str) -> str:
    """`text` without bytes that are not UTF-8, which a TextGrid cannot hold."""
    return to_bytes(text).decode(errors="replace")
