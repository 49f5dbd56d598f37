"""The pronunciations of a lang or graph directory, and its words for a transcript as somebody typed it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import parse_integers, read_integer_file, read_lines, read_symbols
from kaldi_ev.kaldi.mfa_words import Tokeniser, WordSettings

LEXICON = "phones/align_lexicon.int"


class Pronouncer:
    """The lexicon that utils/prepare_lang.sh leaves for aligning, and that utils/mkgraph.sh copies beside a graph."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path = require(folder, LEXICON, "a lang or graph directory that utils/prepare_lang.sh has made")
        self.words = read_symbols(require(folder, "words.txt", "a lang or graph directory"))
        self._lines: dict[str, list[str]] = {}  # by word-id, and parsed only when asked for
        for _, line in read_lines(self._path):
            self._lines.setdefault(line.split(maxsplit=1)[0], []).append(line)
        self.unknown_word = next(iter(read_integer_file(path)), None) if present(path := folder / "oov.int") else None

    def ways_to_say(self, word: int) -> list[list[int]]:
        """The phone-ids of each pronunciation of a word-id. The word 0 is the optional silence."""
        ways = [phones for line in self._lines.get(str(word), ()) if (phones := parse_integers(line, self._path)[2:])]
        if word and not ways:
            raise KaldiEvError(f"{self._path} has no pronunciation of '{self.words.get(word, word)}'")
        return ways

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """The words that have a pronunciation."""
        return Vocabulary({number: word for number, word in self.words.items() if str(number) in self._lines})


class Vocabulary:
    """Some `words`, by number, in which to look up those of a transcript."""

    def __init__(self, words: Mapping[int, str]) -> None:
        self._words = words
        self._by_spelling = {word: number for number, word in words.items() if number}

    def numbers(self, typed: Sequence[str]) -> list[tuple[str, int | None]]:
        """Each word of a transcript with its word-id, or with None if it is unknown.

        A word that is not there as it stands is looked up without regard to case or punctuation.
        """
        words: list[tuple[str, int | None]] = []
        for token in typed:
            if token in self._by_spelling:
                words.append((token, self._by_spelling[token]))
            else:
                words += [(word, self._by_normal_form.get(word)) for word in self._tokeniser.words(token)]
        return words

    def respelt(self, typed: Sequence[str]) -> list[str]:
        """The words of a transcript, spelt as they are here."""
        return [self._words[number] if number else word for word, number in self.numbers(typed)]

    @cached_property
    def _by_normal_form(self) -> dict[str, int]:
        normal_form = WordSettings().normal_form
        return {normal_form(word): number for word, number in self._by_spelling.items()}

    @cached_property
    def _tokeniser(self) -> Tokeniser:
        return Tokeniser(self._by_normal_form, WordSettings())
