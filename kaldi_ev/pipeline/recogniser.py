"""Recognition with the embedded decoder. It follows the `Plan`, but has no lattices, and so no pass that rescores."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.graph import Graph, load_graph
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, ModeOptions, PlanOptions, part
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.plan import Pass, Plan
from kaldi_ev.pipeline.search import BestPath, search
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.stats_file import encode_state, load_state
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)
Transcripts = dict[str, list[str]]


@dataclass(frozen=True)
class EmbeddedDecoder:
    """A model directory, `folder`, and a decoding graph, ready to recognise utterances with any voice."""

    folder: Path
    si_model: KaldiModel
    inputs: MethodInputs
    graph_dir: Path
    graph: Graph
    options: PlanOptions

    @staticmethod
    def load(ev_dir: Path, graph_dir: Path, options: PlanOptions, methods: Sequence[str] = ()) -> EmbeddedDecoder:
        """Read a model directory and a graph. `methods` are all that will be used, if not only that of the options."""
        si_model, inputs = load_ev_dir(ev_dir, methods or [options.method], part(AdaptOptions, options), graph_dir)
        return EmbeddedDecoder(ev_dir, si_model, inputs, graph_dir, load_graph(graph_dir, si_model), options)

    @cached_property
    def plan(self) -> Plan:
        """The passes that the options give."""
        return Plan.of(self.options, has_space=bool(self.inputs.models.eigenspace))

    @cached_property
    def adaptation(self) -> Adaptation:
        """The adaptation of the main pass."""
        return self.plan.main.adaptation(self.inputs.models)

    @cached_property
    def _first_adaptation(self) -> Adaptation:
        assert self.plan.first
        return self.plan.first.adaptation(self.inputs.models)

    def speakers(self, data: DataDir, per_utt: bool, tally: UtteranceTally) -> Iterator[tuple[str, list[Utterance]]]:
        """Yield each speaker of `data` with their usable utterances. The others are counted in `tally`."""
        with open_features(data, self.folder) as feats:
            yield from UtteranceReader(self.si_model, feats, None, tally).speakers(data.speakers(per_utt))
        tally.check(data.path)

    def load_data(self, path: Path) -> DataDir:
        """Read a data directory, and check that its features fit the model."""
        data = DataDir.load(path)
        check_features(data, self.folder, self.si_model.gmm)
        return data

    def references(self, data: DataDir) -> tuple[Transcripts | None, bool]:
        """The transcripts of `data`, if it has any, and whether they fit the graph's words."""
        text = data.text()
        words = self.graph.words.values()
        return text, text is None or check_words(text, data.path / "text", words, self.graph_dir / "words.txt")

    def best_path(self, voice: Voice, utterance: Utterance, within: Pass | None = None) -> BestPath:
        """Decode one utterance with `voice`, `within` the limits of the main pass or of another."""
        within = within or self.plan.main
        assert within.search
        return search(self.graph.fst, voice.likes(utterance.feats, within.shortlist), within.search)

    def words(self, path: BestPath, key: str) -> list[str]:
        """The words along `path`, as text. If the search found no path, it warns, naming the utterance `key`."""
        if not len(path.pdfs):
            log.warning("no path through the graph survived for utterance '%s'; try a wider --beam", key)
        return [self.graph.words[word] for word in path.words]

    def first_pass(self, utterances: Sequence[Utterance]) -> Sequence[Utterance]:
        """One speaker's utterances, with the best paths of the first pass as their posteriors, if the plan has one."""
        if not self.plan.first:
            return utterances
        voice = self._first_adaptation.adapt(utterances).voice
        return [aligned(utterance, self.best_path(voice, utterance, self.plan.first)) for utterance in utterances]

    def decode_speaker(self, speaker: str, utterances: Sequence[Utterance]) -> tuple[Transcripts, AdaptationResult]:
        """Run the plan on one speaker. Returns each utterance's words, and the result of adapting."""
        if self.adaptation.adapts:
            utterances = self.first_pass(utterances)
        adapted = self.adaptation.adapt_speaker(speaker, utterances)
        return self.recognise(self.adaptation.voices(adapted.voice, utterances), utterances), adapted

    def recognise(self, voices: Voice | Iterable[Voice], utterances: Sequence[Utterance]) -> Transcripts:
        """The words that the final pass finds in each utterance, by key. `voices` is one for all, or one for each."""
        pairs = zip([voices] * len(utterances) if isinstance(voices, Voice) else voices, utterances, strict=True)
        return {utt.key: self.words(self.best_path(voice, utt), utt.key) for voice, utt in pairs}

    def recognise_incrementally(self, state: OnlineState, utterances: Sequence[Utterance]) -> Transcripts:
        """Decode each utterance with the voice that `state` has so far, and then add it to `state`."""
        transcripts = {}
        for utterance in utterances:
            path = self.best_path(state.adapted.voice, utterance)
            transcripts[utterance.key] = self.words(path, utterance.key)
            state.add(aligned(utterance, path))
        return transcripts


class DirectoryDecoder:
    """Adapts to each speaker of a data directory without transcripts, and recognises their utterances."""

    def __init__(self, recogniser: EmbeddedDecoder, modes: ModeOptions, state_dir: Path | None) -> None:
        self._recogniser, self._modes, self._state_dir = recogniser, modes, state_dir
        self.totals, self.repeats = GainTotals(), 0

    def decode(self, data: DataDir, tally: UtteranceTally, outputs: Outputs, threads: int) -> Transcripts:
        """The words recognised in each usable utterance of `data`, by key."""
        hypotheses: Transcripts = {}
        per_utt, gmm = self._modes.per_utt, self._recogniser.si_model.gmm
        speakers = self._recogniser.speakers(data, per_utt, tally)
        results = ordered_map(lambda item: self._decode_speaker(*item), speakers, threads)
        for speaker, words, adapted, state in progress(results, len(data.speakers(per_utt)), "speakers decoded"):
            hypotheses |= words
            self.totals.add(adapted)
            if state and (path := self._state_file(speaker)):
                outputs.put(path, encode_state(state.stats, [*state.heard], gmm))
                self.repeats += state.repeats
        return hypotheses

    def _decode_speaker(
        self, speaker: str, utterances: list[Utterance]
    ) -> tuple[str, Transcripts, AdaptationResult, OnlineState | None]:
        """One thread's work: the speaker's words, the result of adapting to them, and their state if incremental."""
        if self._modes.incremental:
            path, gmm = self._state_file(speaker), self._recogniser.si_model.gmm
            saved = (*load_state(path, gmm), path) if path and present(path) else ()
            state = OnlineState(self._recogniser.adaptation, *saved)
            words = self._recogniser.recognise_incrementally(state, utterances)
            return speaker, words, state.adapted, state
        return speaker, *self._recogniser.decode_speaker(speaker, utterances), None

    def _state_file(self, speaker: str) -> Path | None:
        return self._state_dir / file_name(speaker, ".state") if self._state_dir else None


def aligned(utterance: Utterance, path: BestPath) -> Utterance:
    """A copy of the utterance with `path` as its posteriors, or with none if the path does not cover its frames."""
    is_complete = len(path.pdfs) == len(utterance.feats)
    return replace(utterance, posteriors=Posteriors.from_alignment(path.pdfs) if is_complete else None)
