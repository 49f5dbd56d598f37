"""Adaptation that goes on while a speaker talks (Digalakis 1999)."""

from __future__ import annotations

from collections.abc import Sequence

from kaldi_ev.adaptation import Adaptation, Adapted
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.posteriors import Utterance
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


class Running:
    """A speaker's statistics so far, and the voice that they give. With none, it is the unadapted model."""

    def __init__(
        self, adaptation: Adaptation, stats: Stats | None = None, heard: Sequence[str] = (), name: object = "the state"
    ) -> None:
        self._adaptation = adaptation
        self.heard = dict.fromkeys(heard)  # each utterance in the statistics, by key and length
        self.repeats = 0
        self._earlier = frozenset(heard)
        self.stats = stats or Stats.empty(adaptation.context.gmm.dim)
        if len(self.stats.gaussians) and not adaptation.can_use(self.stats):
            raise KaldiEvError(f"{name} was saved with another method or space, and lacks what this one needs")
        self.adapted = self._estimate()

    def _estimate(self) -> Adapted:
        adaptation = self._adaptation
        if not self.stats.total:
            return Adapted(Voice(adaptation.context.gmm), 0.0, 0.0)
        return adaptation.estimate(self.stats)

    def add(self, utterance: Utterance, blind: bool = False) -> None:
        """Its frames are shared under the voice so far; earlier frames are not visited again.

        An utterance that the saved state has heard changes nothing. One with no key always counts.
        """
        if utterance.key:
            label = f"{utterance.key} {len(utterance.feats)}"
            if label in self._earlier:
                self.repeats += 1
                return
            if utterance.posteriors or blind or self._adaptation.posteriors == "none":
                self.heard[label] = None
        self.stats += self._adaptation.collect([utterance], self.adapted.voice, blind)
        self.adapted = self._estimate()
