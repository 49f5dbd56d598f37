"""Transcripts as people type them, fitted to a dictionary of the Montreal Forced Aligner.

Kaldi looks up whatever stands between spaces, which is called a token here. So each token becomes an entry, with the
phones of the aligner's words for it. What no entry can express, such as a pause inside a token, needs new transcripts.
"""

import functools
from collections import Counter, defaultdict, deque

from kaldi_ev.kaldi.mfa_dictionary import RESERVED, Lexicon, Pronunciations, Weights, joined
from kaldi_ev.kaldi.mfa_words import Tokeniser, WordSettings


class Transcripts:
    """The aligner's `words` for each utterance of `typed`, and what Kaldi needs to give them their phones."""

    def __init__(
        self, typed: dict[str, list[str]], dictionary: Lexicon, settings: WordSettings, silence: str, noise: str
    ) -> None:
        self._typed = typed
        self._dictionary = dictionary
        self._settings = settings
        self._silence: Pronunciations = {(silence,): Weights()}
        self._noise: Pronunciations = {(noise,): Weights()}
        self._known: Lexicon = {}
        for spelling, ways in dictionary.items():
            merged = self._known.setdefault(settings.normal_form(spelling), {})
            for phones, weights in ways.items():
                merged.setdefault(phones, weights)
        for word in settings.noise_words:
            self._known.setdefault(word, self._noise)
        tokeniser = Tokeniser(self._known, settings)
        self._words_of = functools.cache(tokeniser.words)
        self.words = {utterance: tokeniser.words(" ".join(tokens)) for utterance, tokens in typed.items()}

    @functools.cached_property
    def text(self) -> dict[str, list[str]]:
        """Transcripts with a token for each of the aligner's words. A token that is one word keeps its spelling."""
        return {utterance: self._respelt(tokens, self.words[utterance]) for utterance, tokens in self._typed.items()}

    def unknown(self) -> Counter[str]:
        """How often each word that the dictionary lacks is said."""
        return Counter(word for words in self.words.values() for word in words if word not in self._known)

    def lexicon(self) -> Lexicon:
        """The dictionary, with an entry for the unknown word and for each token that is not one unknown word."""
        oov_word = self._settings.oov_word
        lexicon = self._dictionary | {oov_word: self._known[oov_word]}
        tokens = {token for text in (self._typed, self.text) for line in text.values() for token in line}
        for token in sorted(filter(_can_be_entry, tokens)):
            words = self._entry_words(token)
            if len(words) == 1 and words[0] not in self._known:
                lexicon.pop(token, None)
            elif words:
                lexicon[token] = joined([self._known.get(word, self._noise) for word in words])
            else:
                lexicon[token] = self._silence  # Kaldi allows no entry without phones
        return lexicon

    def misread(self) -> list[str]:
        """The utterances whose tokens, as typed, would get other speech phones than the aligner's words have."""
        found = []
        for utterance, tokens in self._typed.items():
            words = [word for token in tokens if _can_be_entry(token) for word in self._entry_words(token)]
            if self._speech(words) != self._speech(self.words[utterance]) or not set(tokens).isdisjoint(RESERVED):
                found.append(utterance)
        return found

    @functools.cached_property
    def _said(self) -> set[str]:
        return {word for words in self.words.values() for word in words}

    def _entry_words(self, token: str) -> list[str]:
        """The words that the entry `token` stands for. One of the aligner's words must stand for itself."""
        return [token] if token in self._said else self._words_of(token)

    def _speech(self, words: list[str]) -> list[str]:
        return [word for word in words if word in self._known and word not in self._settings.noise_words]

    def _respelt(self, tokens: list[str], words: list[str]) -> list[str]:
        """`words`, each spelt as the next of `tokens` that gives it, if that token gives nothing else."""
        spellings: dict[str, deque[str]] = defaultdict(deque)
        for token in tokens:
            parts = self._entry_words(token)
            for part in parts:
                spellings[part].append(token if len(parts) == 1 and _can_be_entry(token) else part)
        return [spellings[word].popleft() if spellings[word] else word for word in words]


def _can_be_entry(token: str) -> bool:
    """Whether prepare_lang.sh takes `token` as a word. It refuses its own symbols, and spaces such as no-break ones."""
    return token not in RESERVED and token.split() == [token]
