"""Incremental adaptation, which goes on while a speaker talks (Digalakis 1999)."""

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.profile import StoredSpeaker, mark_of, split_mark
from kaldi_ev.stats.posteriors import Utterance


class OnlineState:
    """One speaker's `profile` so far, and the result that it gives, `adapted`.

    Utterances that the profile held at the start are not added again, but counted in `repeats`.
    """

    def __init__(self, adaptation: Adaptation, profile: StoredSpeaker | None = None) -> None:
        self._adaptation = adaptation
        self.profile = profile or adaptation.profile or StoredSpeaker.new(adaptation.unadapted.gmm)
        self.repeats = 0
        self._earlier = {split_mark(mark)[0] for mark in self.profile.heard}
        self.adapted = adaptation.of_profile(self.profile)

    def add(self, utterance: Utterance, ubm: bool = False) -> None:
        """Add an utterance's statistics, gathered under the voice so far, and estimate the voice again."""
        if self._adaptation.profile and not self._adaptation.adapts:  # it is to keep to that profile
            return
        mark = mark_of(utterance.key, utterance.feats)
        if mark in self._earlier:
            self.repeats += 1
            return
        is_heard = utterance.key and (ubm or self._adaptation.can_adapt_on(utterance))
        new = self._adaptation.accumulate([utterance], self.adapted.voice, ubm)
        self.profile = self.profile.joined(new, [mark] if is_heard else [])
        self.adapted = self._adaptation.of_profile(self.profile)
