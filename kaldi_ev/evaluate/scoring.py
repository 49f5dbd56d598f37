"""Word error rates, with a bootstrap interval (Bisani and Ney 2004) and a paired test, both over speakers."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from kaldi_ev.pipeline.recogniser import Transcripts
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
_DRAWS = 4000
_DRAWS_AT_ONCE = 50  # few enough to fit in memory with any test set
_NONSENSE_RATE = 85.0


@dataclass(frozen=True)
class Score:
    """The word errors of one system on a test set, utterance by utterance.

    `words` (U) has each reference's length, and `edits` (U, 3) its insertions, deletions and substitutions. `speakers`
    (U) says who spoke each utterance. Without it, every utterance counts as a speaker of its own.
    """

    words: Array
    edits: Array
    speakers: Array | None = None

    @staticmethod
    def of(references: Transcripts, hypotheses: Transcripts, utt2spk: Mapping[str, str] | None = None) -> Score:
        """Score `hypotheses` against `references`. An utterance with no hypothesis counts as all deleted."""
        from kaldialign import edit_distance

        numbers: dict[str, str] = {}  # kaldialign takes valid Unicode alone, and words may be any bytes
        edits = []
        for key, reference in references.items():
            pair = [[numbers.setdefault(w, str(len(numbers))) for w in s] for s in (reference, hypotheses.get(key, []))]
            found = edit_distance(*pair) if reference else {"ins": len(pair[1]), "del": 0, "sub": 0}
            edits.append([found["ins"], found["del"], found["sub"]])
        speakers = None if utt2spk is None else np.array([utt2spk.get(key, key) for key in references])
        return Score(np.array([len(words) for words in references.values()]), np.array(edits).reshape(-1, 3), speakers)

    @property
    def errors(self) -> Array:
        """Each utterance's number of errors."""
        return self.edits.sum(axis=1)

    @property
    def rate(self) -> float:
        """The word error rate, in percent."""
        return 100 * float(self.errors.sum()) / max(int(self.words.sum()), 1)

    def warn_if_nonsense(self, text: object) -> None:
        """Warn if the error rate is no better than guessing, although the graph has the words of `text`."""
        if self.rate >= _NONSENSE_RATE:
            log.warning(
                "%.0f%% errors is no better than guessing. Likely causes: the lines of %s belong to other utterances; "
                "the features were made or normalised otherwise than in training; --acwt or --beam is far off",
                *(self.rate, text),
            )

    def _by_speaker(self, counts: Array) -> Array:
        """Sum per-utterance `counts` for each speaker, whose errors go together. A lone speaker's stay apart."""
        if self.speakers is None or len(set(self.speakers)) < 2:
            return counts
        return np.bincount(np.unique(self.speakers, return_inverse=True)[1], counts)

    def interval(self, baseline: Score | None = None) -> tuple[float, float]:
        """The 95% bootstrap interval of the error rate, or of its gap to a `baseline` on the same utterances."""
        errors = self._by_speaker(self.errors - baseline.errors if baseline else self.errors)
        words = self._by_speaker(self.words)
        blocks = _draws(below=len(errors), length=len(errors))
        rates = [100 * errors[block].sum(axis=1) / np.maximum(words[block].sum(axis=1), 1) for block in blocks]
        low, high = np.percentile(rates, [2.5, 97.5])
        return float(low), float(high)

    def p_value(self, other: Score) -> float:
        """The two-sided p of a paired permutation test against `other`, on the same utterances in the same order."""
        differences = self._by_speaker(self.errors - other.errors)
        differences = differences[differences != 0]
        sums = np.array([(2 * block - 1) @ differences for block in _draws(below=2, length=len(differences))])
        return float(((np.abs(sums) >= abs(differences.sum())).sum() + 1) / (_DRAWS + 1))

    def __str__(self) -> str:
        """The line that Kaldi's compute-wer prints."""
        inserted, deleted, substituted = self.edits.sum(axis=0)
        counts = f"{self.errors.sum()} / {self.words.sum()}, {inserted} ins, {deleted} del, {substituted} sub"
        return f"%WER {self.rate:.2f} [ {counts} ]"


def _draws(below: int, length: int) -> Iterator[Array]:
    """`_DRAWS` rows of `length` random integers from 0 to `below` - 1, in blocks of rows. The seed is fixed."""
    random = np.random.default_rng(0)
    return (random.integers(below, size=(_DRAWS_AT_ONCE, length)) for _ in range(_DRAWS // _DRAWS_AT_ONCE))
