"""Recognition with the embedded decoder. It follows the `Plan`, but has no lattices, and so no pass that rescores."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.graph import Graph, load_graph
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.kaldi.lexicon import Vocabulary
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, PlanOptions, part
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.plan import Pass, Plan
from kaldi_ev.pipeline.profile_folder import ProfileFolder
from kaldi_ev.pipeline.search import BestPath, search
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.profile_file import encode_profile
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
        tally.check(data.name)

    def load_data(self, path: Path) -> DataDir:
        """Read a data directory, and check that its features fit the model."""
        data = DataDir.load(path)
        check_features(data, self.folder, self.si_model.gmm)
        return data

    def references(self, data: DataDir, as_typed: bool = False) -> tuple[Transcripts | None, bool]:
        """The transcripts of `data`, if it has any, and whether they fit the graph's words.

        Those that are `as_typed` by people get the graph's spellings, and lose their punctuation.
        """
        text = data.text()
        if text and as_typed:
            vocabulary = Vocabulary(self.graph.words)
            text = {key: vocabulary.respelt(typed) for key, typed in text.items()}
        words = self.graph.words.values()
        return text, text is None or check_words(text, data.name / "text", words, self.graph_dir / "words.txt")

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

    def for_speaker(self, profile: StoredSpeaker | None = None, only: bool = False) -> SpeakerDecoder:
        """What decodes one speaker. It refines any `profile` of theirs, or with `only` keeps to it."""
        first = self._first_adaptation.given(profile) if self.plan.first and not (profile and only) else None
        return SpeakerDecoder(self, first, self.adaptation.given(profile, only))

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


@dataclass(frozen=True)
class SpeakerDecoder:
    """The passes of a `decoder` for one speaker, with the adaptations of any `first` pass and the `main` one."""

    decoder: EmbeddedDecoder
    first: Adaptation | None
    main: Adaptation

    def first_pass(self, utterances: Sequence[Utterance]) -> Sequence[Utterance]:
        """The utterances, with the best paths of the first pass as their posteriors, if there is such a pass."""
        if not self.first:
            return utterances
        voice, limits = self.first.adapt(utterances).voice, self.decoder.plan.first
        return [aligned(utterance, self.decoder.best_path(voice, utterance, limits)) for utterance in utterances]

    def adapt(self, name: str, utterances: Sequence[Utterance]) -> tuple[Sequence[Utterance], AdaptationResult]:
        """The utterances after any first pass, and the result of adapting on them. `name` is for warnings."""
        if self.main.adapts:
            utterances = self.first_pass(utterances)
        return utterances, self.main.adapt_speaker(name, utterances)

    def best_paths(self, name: str, utterances: Sequence[Utterance]) -> tuple[list[BestPath], AdaptationResult]:
        """Run the plan. Returns each utterance's best path, and the result of adapting."""
        utterances, adapted = self.adapt(name, utterances)
        pairs = zip(self.main.voices(adapted.voice, utterances), utterances, strict=True)
        return [self.decoder.best_path(voice, utterance) for voice, utterance in pairs], adapted

    def decode(self, name: str, utterances: Sequence[Utterance]) -> tuple[Transcripts, AdaptationResult]:
        """As `best_paths`, with each utterance's words by key."""
        paths, adapted = self.best_paths(name, utterances)
        pairs = zip(utterances, paths, strict=True)
        return {utterance.key: self.decoder.words(path, utterance.key) for utterance, path in pairs}, adapted


class DirectoryDecoder:
    """Adapts to each speaker of a data directory without transcripts, and recognises their utterances.

    The speakers start from any `profiles`, and with `only` keep to them. With `saves`, new ones are written there.
    """

    def __init__(self, recogniser: EmbeddedDecoder, profiles: ProfileFolder | None, only: bool, saves: bool) -> None:
        self._recogniser, self._profiles, self._saves = recogniser, profiles, saves
        self._of_speaker = lru_cache(maxsize=1)(
            lambda name: recogniser.for_speaker(profiles.get(name) if profiles else None, only)
        )
        self.totals, self.repeats = GainTotals(), 0

    def decode(self, data: DataDir, tally: UtteranceTally, outputs: Outputs, threads: int) -> Transcripts:
        """The words recognised in each usable utterance of `data`, by key."""
        hypotheses: Transcripts = {}
        per_utt = self._recogniser.options.per_utt
        labels = data.utt2spk if per_utt and not self._saves else {}
        speakers = self._recogniser.speakers(data, per_utt, tally)
        results = ordered_map(lambda item: self._decode(*item, labels.get(item[0], item[0])), speakers, threads)
        target = OutputFolder(self._profiles.folder, outputs) if self._profiles and self._saves else None
        keeps_means = target and FeaturePipeline.load(self._recogniser.folder).norm_means
        means = data.cmvn_by_utterance() if keeps_means else None
        for speaker, words, adapted, state in progress(results, len(data.speakers(per_utt)), "speakers decoded"):
            hypotheses |= words
            self.totals.add(adapted)
            if state and self._profiles and target:
                profile = state.profile
                if profile.cmvn is None and means and words:
                    profile = replace(profile, cmvn=means(next(iter(words))))
                target.put(self._profiles.path(speaker).name, encode_profile(profile))
                self.repeats += state.repeats
        return hypotheses

    def _decode(
        self, speaker: str, utterances: list[Utterance], label: str
    ) -> tuple[str, Transcripts, AdaptationResult, OnlineState | None]:
        """One thread's work: the speaker's words, the result of adapting to them, and their state if incremental."""
        own = self._of_speaker(label if self._profiles else "")
        if self._recogniser.options.incremental:
            state = OnlineState(own.main, self._profiles.get(label) if self._profiles else None)
            words = self._recogniser.recognise_incrementally(state, utterances)
            return speaker, words, state.adapted, state
        return speaker, *own.decode(speaker, utterances), None


def aligned(utterance: Utterance, path: BestPath) -> Utterance:
    """A copy of the utterance with `path` as its posteriors, or with none if the path does not cover its frames."""
    is_complete = len(path.pdfs) == len(utterance.feats)
    return replace(utterance, posteriors=Posteriors.from_alignment(path.pdfs) if is_complete else None)
