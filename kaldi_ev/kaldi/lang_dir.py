"""What we read of a lang or graph directory: its phones, and whether transcripts fit its words."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import parse_integers, read_integer_file, read_lines, read_symbols, split_words

log = logging.getLogger(__name__)
_USUAL_UNKNOWN_SHARE = 0.1  # up to here, the words may simply be out of the vocabulary


def silence_phones(lang: Path) -> list[int]:
    """The numbers of the silence phones of a lang or graph directory."""
    path = require(lang, "phones/silence.csl", "a lang or graph directory")
    if not (phones := read_integer_file(path)):
        log.warning("%s is empty, so silence counts as speech", path)
    return phones


def read_phone_sets(path: Path, lang: Path) -> list[list[int]]:
    """The sets of phone numbers in a file with one set a line, of numbers or of names from `lang`/phones.txt."""
    numbers: dict[str, list[int]] = {}
    if present(lang / "phones.txt"):
        for number, name in read_symbols(lang / "phones.txt").items():
            for form in {name, re.sub(r"_[BEIS]$", "", name)}:
                numbers.setdefault(form, []).append(number)
    sets = []
    for line_number, line in read_lines(path):
        where = f"{path}, line {line_number} (not a name in {lang / 'phones.txt'})"
        sets.append([n for word in split_words(line) for n in numbers.get(word) or parse_integers(word, where)])
    if not sets:
        raise KaldiEvError(f"{path} is empty; it needs a set of phones a line")
    return sets


def _likely_cause(unknown: Counter[str], known: set[str]) -> str:
    """A guess at why the `unknown` words of a text are not among the `known`, worded for a warning."""
    changes: dict[str, Callable[[str], str]] = {
        "the two differ in upper and lower case": str.casefold,
        "the two differ in their Unicode form, which is part of the encoding": partial(unicodedata.normalize, "NFKC"),
        "the words carry punctuation": lambda word: re.sub(r"[^\w\udc80-\udcff]", "", word).casefold(),
    }
    for cause, change in changes.items():
        changed = set(map(change, known)) - {""}
        if 2 * sum(count for word, count in unknown.items() if change(word) in changed) > unknown.total():
            return cause
    if 2 * sum(count for word, count in unknown.items() if not word.isascii()) > unknown.total():
        return "the two are in different encodings"
    return "the text is of another language or task, or holds numbers in place of words"


def check_words(text: Mapping[str, list[str]], path: Path, words: Iterable[str], words_path: Path) -> bool:
    """Whether the transcripts `text` fit the vocabulary `words`. If not, a warning says why."""
    known, said = set(words), Counter(word for line in text.values() for word in line)
    unknown = Counter({word: count for word, count in said.items() if word not in known})
    empty = sum(not line for line in text.values())
    if 2 * empty > len(text):
        log.warning(
            "%s: %d of %d lines (%.0f%%) have a key and no words; it may be a list of utterances",
            *(path, empty, len(text), 100 * empty / len(text)),
        )
    elif unknown.total() > _USUAL_UNKNOWN_SHARE * said.total():
        log.warning(
            "%s: %.0f%% of the words are unknown to %s, such as '%s'; the likely cause is that %s",
            *(path, 100 * unknown.total() / said.total(), words_path, unknown.most_common(1)[0][0]),
            _likely_cause(unknown, known),
        )
    else:
        return True
    return False
