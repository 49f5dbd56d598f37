"""The words that the Montreal Forced Aligner finds in a transcript, by the rules of its simple tokeniser.

We go further only where that aligner would give an unknown word. docs/aligner.md lists those cases.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

# The aligner's default characters, as they are after NFKC. A model does not record them.
_PUNCTUATION = re.escape('!"#$%&*+,.:;=?@\\|~¡«»¿،؟۔।–—―‘‚“”„′‹›→♪⟨⟩、。「」『』【】〝〟・')  # noqa: RUF001
_APOSTROPHES = "'’‘"  # noqa: RUF001
_JOINERS = "-/\N{HYPHEN}"
_OPENING = "<[{("
_CLOSING = ">]})"

_OPENS = f"[{re.escape(_OPENING)}]"
_CLOSES = f"[{re.escape(_CLOSING)}]"
_INSIDE = f"[^{re.escape(_CLOSING)}]"
_BRACKETED = re.compile(f"{_OPENS}{_INSIDE}*{_CLOSES}")
_FROM_A_BRACKET = re.compile(f"{_OPENS}{_INSIDE}*{_CLOSES}*")  # an unclosed one matches too, so no text is read twice
_LAUGHTER = re.compile(f"{_OPENS}(laugh|laughing|laughter|lachen|lg){_CLOSES}")
_CUTOFF = re.compile(f"{_OPENS}(cutoff|hes|hesitation)([-_]{_INSIDE}+)?{_CLOSES}")
_BREAK = re.compile(f"[{_PUNCTUATION}]+")
_BREAK_IN_BRACKETS = re.compile(rf"[{_PUNCTUATION}{re.escape(_JOINERS + _APOSTROPHES)}()\s]")


@dataclass(frozen=True)
class WordSettings:
    """What a model records about its words, under the names that its meta file uses. An empty marker is none."""

    oov_word: str = "<unk>"
    bracketed_word: str = "[bracketed]"
    laughter_word: str = "[laughter]"
    clitic_marker: str = "'"

    @property
    def noise_words(self) -> tuple[str, ...]:
        """The words that are spoken noise, unless the dictionary lists them."""
        return self.oov_word, self.bracketed_word, self.laughter_word, "<cutoff>"

    def normal_form(self, text: str) -> str:
        """`text` as it is looked up: in Unicode's form NFKC, in lower case, and with one kind of apostrophe."""
        text = unicodedata.normalize("NFKC", text).lower()
        text = text.replace("i\N{COMBINING DOT ABOVE}", "i")  # what lower() makes of Turkish İ
        for apostrophe in _APOSTROPHES:
            text = text.replace(apostrophe, self.clitic_marker or apostrophe)
        return text


class Tokeniser:
    """Splits transcripts into words, given the `entries` of a dictionary in their normal form."""

    def __init__(self, entries: Iterable[str], settings: WordSettings) -> None:
        self._settings = settings
        self._marker = settings.clitic_marker
        self._known = {*entries, *settings.noise_words}
        clitics = (word for word in self._known if self._marker in (word[:1], word[-1:]))
        self._longest_clitic = max(map(len, clitics), default=0)
        marker = re.escape(self._marker or "'")
        joiners = re.escape(_JOINERS)
        self._quoted = re.compile(rf"(?<!\w){marker}([^{marker}{joiners}]+)[{joiners}]*{marker}(?!\w)")

    def words(self, transcript: str) -> list[str]:
        """The words of `transcript`, in their normal form. Those that the dictionary lacks are among them."""
        text = self._settings.normal_form(transcript)
        text = _FROM_A_BRACKET.sub(lambda found: self._as_one_word(found[0]), text)
        if self._marker:
            text = self._quoted.sub(r"\1", text)
        return [word for chunk in text.split() for word in self._chunk_words(chunk)]

    def _as_one_word(self, span: str) -> str:
        """The text in a pair of brackets, with underscores for all that would split it."""
        if span[-1] not in _CLOSING or span in self._known or _CUTOFF.fullmatch(span):
            return span
        return span[0] + _BREAK_IN_BRACKETS.sub("_", span[1:-1]) + span[-1]

    def _chunk_words(self, chunk: str) -> list[str]:
        """The words of some text that has no spaces."""
        pieces = (piece for piece in _BREAK.split(chunk) if not self._is_punctuation(piece))
        words = [word for piece in pieces for word in self._piece_words(piece)]
        if chunk in self._known and not self._known.issuperset(words):
            return [chunk]  # such as "mr."
        return words

    def _is_punctuation(self, piece: str) -> bool:
        """Whether `piece` is only dashes and apostrophes, or only other punctuation that the dictionary lacks."""
        if piece in self._known:
            return not piece.strip(_JOINERS + self._marker)
        return not _stripped(piece)

    def _piece_words(self, piece: str) -> list[str]:
        """The words of some text that has neither spaces nor the aligner's punctuation."""
        if piece in self._known or _CUTOFF.fullmatch(piece):
            return [piece]
        if piece in ("<s>", "</s>"):
            return [self._settings.oov_word]
        if _LAUGHTER.match(piece):
            return [self._settings.laughter_word]
        if _BRACKETED.match(piece):
            return [self._settings.bracketed_word]
        parts = [word for part in _compound_parts(piece) for word in self._clitic_parts(part)]
        parts = [self._without_other_punctuation(part) for part in parts]
        return [piece] if self._known.isdisjoint(parts) else parts

    def _without_other_punctuation(self, word: str) -> str:
        """`word`, or what is inside the punctuation at its ends if only that is in the dictionary."""
        if word not in self._known and _stripped(word) in self._known:
            return _stripped(word)
        return word

    def _clitic_parts(self, word: str) -> list[str]:
        """`word` without a stray quote, or split into its stem and the clitics that the dictionary has."""
        marker = self._marker
        if not marker or marker not in word:
            return [word]
        unquoted = word[1:] if word.startswith(marker) else word.removesuffix(marker)
        if unquoted != word and unquoted in self._known:
            return [unquoted]
        before = []
        while clitic := self._first_clitic(word):
            before.append(clitic.removeprefix(marker))
            word = word.removeprefix(clitic)
            if word in self._known:
                break
        after = []
        while clitic := self._last_clitic(word):
            after.append(clitic.removesuffix(marker))
            word = word.removesuffix(clitic)
            if word in self._known:
                break
        stem = word.removeprefix(marker).removesuffix(marker)
        return [part for part in (*before, stem, *reversed(after)) if part]

    def _first_clitic(self, word: str) -> str | None:
        """The shortest entry such as "l'" that starts `word` and is followed by a letter."""
        for end in range(1, min(len(word), self._longest_clitic + 1)):
            if word[end - 1] == self._marker and _is_letter(word[end]) and word[:end] in self._known:
                return word[:end]
        return None

    def _last_clitic(self, word: str) -> str | None:
        """The longest entry such as "'s" that ends `word` and follows a letter."""
        for start in range(max(1, len(word) - self._longest_clitic), len(word)):
            if word[start] == self._marker and _is_letter(word[start - 1]) and word[start:] in self._known:
                return word[start:]
        return None


def _is_letter(character: str) -> bool:
    """Whether `character` is part of a word. Digits are, and so are marks such as vowel signs."""
    return character == "_" or unicodedata.category(character)[0] in "LMN"


def _stripped(word: str) -> str:
    """`word` without what Unicode calls punctuation at its ends. Brackets stay."""
    punctuation = {character for character in word if unicodedata.category(character)[0] == "P"}
    return word.strip("".join(punctuation.difference(_OPENING, _CLOSING)))


def _compound_parts(word: str) -> list[str]:
    """`word`, split at each hyphen or slash that follows a letter and is last or precedes a letter."""
    joints = [
        place
        for place in range(1, len(word))
        if word[place] in _JOINERS and _is_letter(word[place - 1]) and all(map(_is_letter, word[place + 1 : place + 2]))
    ]
    parts = (word[start + 1 : end] for start, end in pairwise([-1, *joints, len(word)]))
    return [part for part in parts if part]
