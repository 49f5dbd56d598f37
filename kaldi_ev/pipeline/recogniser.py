"""Recognition with the embedded decoder: a first pass, adaptation, and the adapted pass."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import MayMove
from kaldi_ev.files.paths import present, same_bytes
from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.graph import Graph, load_graph
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, ModeOptions, SearchOptions
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.search import BestPath, search
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.stats_file import encode_state, load_state
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)
Transcripts = dict[str, list[str]]


@dataclass(frozen=True)
class Recogniser:
    """A model directory and a decoding graph, loaded and ready to recognise utterances with any voice.

    `folder` is the model directory.
    """

    folder: Path
    si_model: KaldiModel
    inputs: MethodInputs
    graph_dir: Path
    graph: Graph
    options: SearchOptions

    @staticmethod
    def load(
        ev_dir: Path, graph_dir: Path, methods: Sequence[str], adapt: AdaptOptions, options: SearchOptions
    ) -> Recogniser:
        """Read `ev_dir` as `load_ev_dir` does, with `methods` and their options `adapt`, and the graph."""
        si_model, inputs = load_ev_dir(ev_dir, methods, adapt, graph_dir)
        return Recogniser(ev_dir, si_model, inputs, graph_dir, load_graph(graph_dir, si_model), options)

    def speakers(self, data: DataDir, per_utt: bool, tally: UtteranceTally) -> Iterator[tuple[str, list[Utterance]]]:
        """Yield each speaker of `data` with their utterances: speaker-independent features, and no posteriors.

        With `per_utt`, each utterance is a speaker. An utterance without usable features is left out, and counted in
        `tally`. At the end, it fails if there were too many of those. A speaker is yielded even if none is left.
        """
        check_features(data, self.folder, self.si_model.gmm)
        with open_features(data, self.folder) as feats:
            yield from UtteranceReader(self.si_model, feats, None, tally).speakers(data.speakers(per_utt))
        tally.check(data.path)

    def references(self, data: DataDir) -> tuple[Transcripts | None, bool]:
        """The transcripts of `data` to score against, and whether they fit the graph's words; a warning says if not.

        If `data` has no transcripts, that is (None, True).
        """
        text = data.text()
        words = self.graph.words.values()
        return text, text is None or check_words(text, data.path / "text", words, self.graph_dir / "words.txt")

    def hypotheses_test(self, data: DataDir) -> MayMove:
        """A test of whether an unrecorded file looks like our hypotheses for `data`, and so may be moved aside.

        Such a file is sorted, has only the graph's words, and is neither a link nor a copy of the data's `text`.
        """

        def is_hypotheses(path: Path) -> bool:
            with contextlib.suppress(KaldiEvError):
                if not path.is_symlink() and not same_bytes(path, data.path / "text"):
                    found = read_lists(path)
                    said = {word for words in found.values() for word in words}
                    return bool(said) and said <= set(self.graph.words.values()) and list(found) == sorted(found)
            return False

        return is_hypotheses

    def best_path(self, voice: Voice, utterance: Utterance) -> BestPath:
        """Decode one utterance with `voice`, at the final pass's beam."""
        return search(self.graph.fst, voice.likes(utterance.feats), self.options)

    def words(self, path: BestPath, key: str) -> list[str]:
        """The words along `path`, as text. If the search found no path, it warns, naming the utterance `key`."""
        if not len(path.pdfs):
            log.warning("no path through the graph survived for utterance '%s'; try a wider --beam", key)
        return [self.graph.words[word] for word in path.words]

    def first_pass(self, utterances: Sequence[Utterance]) -> list[Utterance]:
        """Copies of the utterances whose posteriors are the unadapted model's best paths, at the first pass's beam.

        An utterance for which no path survived has no posteriors.
        """
        voice, options = Voice(self.si_model.gmm), self.options
        narrow = replace(options, beam=options.first_beam, max_active=options.first_max_active)
        return [aligned(utt, search(self.graph.fst, voice.likes(utt.feats), narrow)) for utt in utterances]

    def recognise(self, voices: Voice | Iterable[Voice], utterances: Sequence[Utterance]) -> Transcripts:
        """The words that the final pass finds in each utterance, by key. `voices` is one for all, or one for each."""
        pairs = zip([voices] * len(utterances) if isinstance(voices, Voice) else voices, utterances, strict=True)
        return {utt.key: self.words(self.best_path(voice, utt), utt.key) for voice, utt in pairs}

    def recognise_incrementally(self, state: OnlineState, utterances: Sequence[Utterance]) -> Transcripts:
        """The words of each utterance, by key, decoded once with the voice that `state` has so far.

        This changes `state`: each utterance is added to it, with its best path as the alignment, before the next is
        decoded.
        """
        transcripts = {}
        for utterance in utterances:
            path = self.best_path(state.adapted.voice, utterance)
            transcripts[utterance.key] = self.words(path, utterance.key)
            state.add(aligned(utterance, path))
        return transcripts


class DirectoryDecoder:
    """Adapts to each speaker of a data directory without transcripts, and recognises their utterances.

    Incremental speakers are resumed from `state_dir` and saved to it, if it is given. After `decode`, `totals` has
    the likelihood gains, and `repeats` is the number of utterances that the saved states had heard already.
    """

    def __init__(self, recogniser: Recogniser, modes: ModeOptions, state_dir: Path | None) -> None:
        self._recogniser, self._modes, self._state_dir = recogniser, modes, state_dir
        source = PosteriorSource.UBM if modes.one_pass else PosteriorSource.FIRST_PASS
        self._adaptation = Adaptation(recogniser.inputs, source)
        self.totals, self.repeats = GainTotals(), 0

    def decode(self, data: DataDir, tally: UtteranceTally, outputs: Outputs, threads: int) -> Transcripts:
        """The words recognised in each utterance of `data`, by key. Unusable ones are left out, and counted in `tally`.

        `threads` speakers are decoded at once. The speakers' states, if kept, are staged in `outputs`.
        """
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
        recogniser, adaptation = self._recogniser, self._adaptation
        if self._modes.incremental:
            state = self._resumed_state(speaker)
            words = recogniser.recognise_incrementally(state, utterances)
            return speaker, words, state.adapted, state
        if adaptation.adapts and not self._modes.one_pass:
            utterances = recogniser.first_pass(utterances)
        adapted = adaptation.adapt_speaker(speaker, utterances)
        return speaker, recogniser.recognise(adaptation.voices(adapted.voice, utterances), utterances), adapted, None

    def _resumed_state(self, speaker: str) -> OnlineState:
        """The speaker's saved state, or an empty one if there is none."""
        if (path := self._state_file(speaker)) and present(path):
            return OnlineState(self._adaptation, *load_state(path, self._recogniser.si_model.gmm), path)
        return OnlineState(self._adaptation)

    def _state_file(self, speaker: str) -> Path | None:
        return self._state_dir / file_name(speaker, ".state") if self._state_dir else None


def aligned(utterance: Utterance, path: BestPath) -> Utterance:
    """A copy of the utterance with `path` as its posteriors, or with none if the path does not cover its frames."""
    is_complete = len(path.pdfs) == len(utterance.feats)
    return replace(utterance, posteriors=Posteriors.from_alignment(path.pdfs) if is_complete else None)
