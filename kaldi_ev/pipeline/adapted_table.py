"""Adapting to the speakers of a table, and writing each one's model, likelihoods, weights or transform."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import starmap

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.voices import Entry, VoiceWriter
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.threads import ordered_map

_EAGER_FRAMES = 20_000  # a thread may hold the likelihoods of this many frames


@dataclass
class TableAdapter:
    """Adapts to one speaker after another, and gives their voices to `writer`.

    With `incremental`, each utterance gets an entry of its own, from what its speaker's earlier utterances gave.
    `further_model` is a model trained further, as by MMI, that takes over the adaptation before it is written.
    `of_speaker` gives a speaker's own adaptation, if they may have a profile.
    """

    adaptation: Adaptation
    writer: VoiceWriter
    incremental: bool
    further_model: KaldiModel | None
    threads: int
    of_speaker: Callable[[str], Adaptation] | None = None

    def __post_init__(self) -> None:
        self._voice_to_write = lru_cache(maxsize=1)(self._carried)  # a speaker's utterances may share a voice

    def write(
        self, speakers: Iterable[tuple[str, list[Utterance]]], transforms: VoiceWriter | None = None
    ) -> GainTotals:
        """Adapt to each speaker, and write their entries in order, and their feature transform to `transforms`."""
        totals, gmm = GainTotals(), self.adaptation.inputs.models.sat_model
        adapted = ordered_map(lambda item: self._adapt(*item), speakers, self.threads)
        for speaker, result in starmap(self._written, adapted):
            if transforms:
                transforms.write(transforms.encode(speaker, Voice(gmm, transform=result.transform), []))
            totals.add(result)
        totals.iterations.report()
        if self.writer.output == "trans":
            totals.report_as_fmllr()
        return totals

    def _written(
        self, speaker: str, entries: Iterable[Entry], outcome: AdaptationResult | OnlineState
    ) -> tuple[str, AdaptationResult]:
        """Write a speaker's entries, and let go of their voice, which is as large as the model."""
        self.writer.write(entries)
        self._voice_to_write.cache_clear()
        result = outcome.adapted if isinstance(outcome, OnlineState) else outcome
        return speaker, replace(result, voice=self.adaptation.unadapted)

    def _adapt(
        self, speaker: str, utterances: list[Utterance]
    ) -> tuple[str, Iterable[Entry], AdaptationResult | OnlineState]:
        """One thread's work: the speaker's entries, and their result or the state that will hold it.

        Entries are lazy, so a state is complete only after they have been read.
        """
        outcome: AdaptationResult | OnlineState
        adaptation = self.of_speaker(speaker) if self.of_speaker else self.adaptation
        if self.incremental:
            outcome = OnlineState(adaptation)
            entries = self._incremental_entries(outcome, utterances)
        else:
            outcome = adaptation.adapt_speaker(speaker, utterances)
            entries = self._batch_entries(speaker, adaptation, outcome.voice, utterances)
        model_per_utterance = self.incremental and self.writer.output in ("gmm", "mdl")
        if self.threads > 1 and not model_per_utterance and sum(len(utt.feats) for utt in utterances) < _EAGER_FRAMES:
            entries = [(key, list(pieces)) for key, pieces in entries]
        return speaker, entries, outcome

    def _batch_entries(
        self, speaker: str, adaptation: Adaptation, voice: Voice, utterances: list[Utterance]
    ) -> Iterable[Entry]:
        """One entry for the speaker; or, for likelihoods, one for each utterance under that utterance's own voice."""
        if self.writer.output != "likes":
            return self._encode(speaker, voice, utterances)
        pairs = zip(adaptation.voices(voice, utterances), utterances, strict=True)  # lazy: one voice at a time
        return (entry for own, utterance in pairs for entry in self._encode(speaker, own, [utterance]))

    def _incremental_entries(self, state: OnlineState, utterances: list[Utterance]) -> Iterable[Entry]:
        """Each utterance's entry under the voice so far. The utterance then joins `state`."""
        for utterance in utterances:
            yield from self._encode(utterance.key, state.adapted.voice, [utterance])
            state.add(utterance)

    def _encode(self, key: str, voice: Voice, utterances: list[Utterance]) -> list[Entry]:
        return self.writer.encode(key, self._voice_to_write(voice), utterances)

    def _carried(self, voice: Voice) -> Voice:
        """The voice, moved onto the further model if there is one.

        A SAT system's voice for untransformed features stays as it is. It is of final.alimdl, and the further
        model was not trained from that.
        """
        if self.further_model and voice.gmm is self.adaptation.inputs.models.sat_model:
            return voice.carried_to(self.further_model.gmm)
        return voice
