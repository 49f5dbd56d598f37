"""Recognition with the embedded decoder: a first pass, adaptation, and the adapted pass."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import MayMove, same_bytes
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.graph import Graph, load_graph
from kaldi_ev.kaldi.lang_dir import check_words, silence_phones
from kaldi_ev.kaldi.model_dir import load_models
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, SearchOptions
from kaldi_ev.pipeline.search import BestPath, search
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.ev_file import EvFile

log = logging.getLogger(__name__)
Transcripts = dict[str, list[str]]


def load_method_inputs(
    ev_dir: Path, methods: Sequence[str], options: AdaptOptions, graph_dir: Path | None
) -> tuple[KaldiModel, MethodInputs]:
    """A plain model directory serves if none of the `methods` needs an eigenspace."""
    chains = [Chain.parse(method) for method in methods]
    model, final = load_models(ev_dir)
    FeaturePipeline.load(ev_dir)
    if any(chain.uses_space for chain in chains) or present(ev_dir / "final.ev"):
        path = require(ev_dir, "final.ev", "a directory made by kaldi-ev train")
        eigenspace = EvFile(path).bind(model.gmm, final.gmm, final.name)
        silence = eigenspace.silence_pdfs
    else:
        eigenspace, silence = None, model.transitions.pdfs_of(silence_phones(graph_dir) if graph_dir else [])
    return model, MethodInputs(
        AdaptableModels(model.gmm, final.gmm, eigenspace, silence, model.transitions.pdf_classes), options
    )


@dataclass(frozen=True)
class Recogniser:
    """A model directory with its graph."""

    folder: Path
    model: KaldiModel
    inputs: MethodInputs
    graph_dir: Path
    graph: Graph
    options: SearchOptions

    @staticmethod
    def load(
        ev_dir: Path, graph_dir: Path, methods: Sequence[str], adapt: AdaptOptions, options: SearchOptions
    ) -> Recogniser:
        model, inputs = load_method_inputs(ev_dir, methods, adapt, graph_dir)
        return Recogniser(ev_dir, model, inputs, graph_dir, load_graph(graph_dir, model), options)

    def speakers(self, data: DataDir, per_utt: bool, tally: UtteranceTally) -> Iterator[tuple[str, list[Utterance]]]:
        with open_features(data, self.folder) as feats:
            yield from UtteranceReader(self.model, feats, None, tally).speakers(data.speakers(per_utt))
        tally.check(data.path)

    def references(self, data: DataDir) -> tuple[Transcripts | None, bool]:
        """The transcripts to score against, and whether the graph has their words."""
        text = data.text()
        words = self.graph.words.values()
        return text, text is None or check_words(text, data.path / "text", words, self.graph_dir / "words.txt")

    def could_have_written(self, data: DataDir) -> MayMove:
        """Passes a file of hypotheses that no ledger lists: sorted, with only the graph's words, not `text` itself."""

        def rule(path: Path) -> bool:
            with contextlib.suppress(KaldiEvError):
                if not path.is_symlink() and not same_bytes(path, data.path / "text"):
                    found = read_lists(path)
                    said = {word for words in found.values() for word in words}
                    return bool(said) and said <= set(self.graph.words.values()) and list(found) == sorted(found)
            return False

        return rule

    def best_path(self, voice: Voice, utterance: Utterance) -> BestPath:
        return search(self.graph.fst, voice.likes(utterance.feats), self.options.final)

    def words(self, path: BestPath, key: str) -> list[str]:
        if not len(path.pdfs):
            log.warning("no path through the graph survived for utterance '%s'; try a wider --beam", key)
        return [self.graph.words[word] for word in path.words]

    def first_pass(self, utterances: Sequence[Utterance]) -> list[Utterance]:
        """The utterances with the unadapted model's best paths as their posteriors."""
        voice, pruning = Voice(self.model.gmm), self.options.first
        return [aligned(utt, search(self.graph.fst, voice.likes(utt.feats), pruning)) for utt in utterances]

    def guessed(self, adaptation: Adaptation, utterances: Sequence[Utterance]) -> Sequence[Utterance]:
        """The utterances, after a first pass if `adaptation` wants one."""
        return (
            self.first_pass(utterances)
            if adaptation.adapts and adaptation.source is PosteriorSource.FIRST_PASS
            else utterances
        )

    def recognise(self, voices: Voice | Iterable[Voice], utterances: Sequence[Utterance]) -> Transcripts:
        """With one voice for all, or one for each."""
        pairs = zip([voices] * len(utterances) if isinstance(voices, Voice) else voices, utterances, strict=True)
        return {utt.key: self.words(self.best_path(voice, utt), utt.key) for voice, utt in pairs}

    def recognise_incrementally(self, state: OnlineState, utterances: Sequence[Utterance]) -> Transcripts:
        """Each utterance is decoded once, with what the earlier ones gave."""
        transcripts = {}
        for utterance in utterances:
            path = self.best_path(state.adapted.voice, utterance)
            transcripts[utterance.key] = self.words(path, utterance.key)
            state.add(aligned(utterance, path))
        return transcripts


def aligned(utterance: Utterance, path: BestPath) -> Utterance:
    whole = len(path.pdfs) == len(utterance.feats)
    return replace(utterance, posteriors=Posteriors.from_alignment(path.pdfs) if whole else None)
