"""Whole-word models with one Gaussian a state, on words cut from AN4, in five folds over all its speakers."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import kaldifst
import numpy as np

from kaldi_ev import Gmm, Voice
from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.files.text import read_pairs
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions, TrainOptions
from kaldi_ev.pipeline.plan import Search
from kaldi_ev.pipeline.search import search
from kaldi_ev.spaces.build import SpeakerStats, TrainingModels, build
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.stats.accumulator import StatsAccumulator
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.util.arrays import Array, edges

PAUSE = "<pause>"
_FOLDS, _ITERATIONS, _VARIANCE_FLOOR = 5, 8, 0.01
_EXACT = Search(acwt=1.0, beam=1e6, max_active=100_000)
_WORD_COST = 24.0  # of a loop over eleven words, at Kaldi's usual language-model weight of 10
_NONE = np.zeros(0, np.int32)


@dataclass(frozen=True)
class Token:
    word: str
    feats: Array


Speaker = list[list[Token]]  # each utterance's words, with the pauses between them


def read_speakers(features: str, columns: Sequence[int]) -> dict[str, Speaker]:
    """`features` is an rspecifier, with {} for the data directory."""
    spans = defaultdict(list)
    for key, _, start, length, word in map(str.split, Path("exp/words.ctm").read_text().splitlines()):
        spans[key].append((word, round(100 * float(start)), round(100 * (float(start) + float(length)))))
    speakers: dict[str, Speaker] = defaultdict(list)
    for data in ("data/train", "data/test"):
        feats = {key: each[:, list(columns)] for key, each in read_all(features.format(data), read_matrix).items()}
        for key, speaker in read_pairs(Path(data, "utt2spk")).items():
            tokens: list[Token] = []
            for (word, start, stop), (_, _, last) in zip(spans[key], spans[key][:1] + spans[key], strict=False):
                tokens += [Token(PAUSE, feats[key][last:start])] * (start > last) + [
                    Token(word, feats[key][start:stop])
                ]
            speakers[speaker].append(tokens)
    return dict(sorted(speakers.items()))


@dataclass(frozen=True)
class WordModels:
    """Strictly left to right. `states` are each word's pdfs, and `leave` (P) the chance of leaving each."""

    states: dict[str, range]
    gmm: Gmm
    leave: Array

    @staticmethod
    def train(sizes: dict[str, int], tokens: Sequence[Token]) -> WordModels:
        """Viterbi training from an even division of each token."""
        bounds = edges(list(sizes.values()))
        states = {word: range(a, b) for word, a, b in zip(sizes, bounds, bounds[1:], strict=False)}
        tokens = [token for token in tokens if len(token.feats) >= sizes.get(token.word, np.inf)]
        feats = np.concatenate([token.feats for token in tokens])
        paths = [states[t.word].start + np.arange(len(t.feats)) * sizes[t.word] // len(t.feats) for t in tokens]
        for _ in range(_ITERATIONS):
            pdfs = np.concatenate(paths)
            frames = [feats[pdfs == pdf] for pdf in range(bounds[-1])]
            variances = np.maximum([each.var(axis=0) for each in frames], _VARIANCE_FLOOR * feats.var(axis=0))
            gmm = Gmm(np.ones(len(frames)), [each.mean(axis=0) for each in frames], variances, [1] * len(frames))
            visits = np.bincount(np.concatenate([np.unique(path) for path in paths]))
            models = WordModels(states, gmm, np.clip(visits / np.bincount(pdfs), 0.01, 0.99))
            paths = [utterance.posteriors.label for utterance in models.aligned(tokens) if utterance.posteriors]
        return models

    def graph(self, words: Sequence[str], loop: bool = False) -> Any:
        """One of `words`, or any string of them. Node n + 1 is within pdf n, and word n + 1 the n-th of `states`."""
        lines, ends = [], []
        for word in words:
            pdfs, label = self.states[word], 0 if word == PAUSE else list(self.states).index(word) + 1
            lines.append(f"0 {pdfs[0] + 1} {pdfs[0] + 1} {label} {_WORD_COST * bool(label and loop)}")
            for pdf in pdfs:
                lines.append(f"{pdf + 1} {pdf + 1} {pdf + 1} 0 {-np.log1p(-self.leave[pdf])}")
                if pdf != pdfs[-1]:
                    lines.append(f"{pdf + 1} {pdf + 2} {pdf + 2} 0 {-np.log(self.leave[pdf])}")
            ends.append((pdfs[-1] + 1, -np.log(self.leave[pdfs[-1]])))
        lines += [f"{node} 0 0 0 {cost}" for node, cost in ends if loop] + [f"{node} {cost}" for node, cost in ends]
        return kaldifst.compile("\n".join(lines), acceptor=False)

    @cached_property
    def _forced(self) -> dict[str, Any]:
        return {word: self.graph([word]) for word in self.states}

    def aligned(self, tokens: Sequence[Token]) -> list[Utterance]:
        """By the unadapted model. A token that is shorter than its model is left out."""
        voice, found = Voice(self.gmm), []
        for token in tokens:
            if len(token.feats) >= len(self.states[token.word]):
                path = search(self._forced[token.word], voice.likes(token.feats), _EXACT)
                found.append(Utterance("", token.feats, Posteriors.from_alignment(path.pdfs)))
        return found

    def recognise(self, graph: Any, voice: Voice, feats: Array) -> list[str]:
        names = list(self.states)
        return [names[label - 1] for label in search(graph, voice.likes(feats), _EXACT).words]


@dataclass(frozen=True)
class Fold:
    """Models and reference speakers from four fifths of the speakers, and the other fifth to test."""

    models: WordModels
    references: list[tuple[str, SpeakerStats]]
    test: dict[str, Speaker]

    def space(self, **options: Any) -> Eigenspace:
        return build(
            TrainingModels(self.models.gmm, self.models.gmm, _NONE),
            self.references,
            TrainOptions(precision="full", **options),
        )

    def adaptation(self, space: Eigenspace | None, **options: Any) -> Adaptation:
        """The papers' maximum likelihood, unless `options` say otherwise. Single Gaussians need one pass."""
        models = AdaptableModels(self.models.gmm, self.models.gmm, space, _NONE)
        return Adaptation(MethodInputs(models, replace(AdaptOptions(prior=False, num_iters=1), **options)))


def folds(speakers: dict[str, Speaker], sizes: dict[str, int]) -> Iterator[Fold]:
    """`sizes` are the words to model, with their numbers of states."""
    for fold in range(_FOLDS):
        print(f"fold {fold + 1} of {_FOLDS}", file=sys.stderr)
        test = dict(list(speakers.items())[fold::_FOLDS])
        said = {n: [t for u in each for t in u if t.word in sizes] for n, each in speakers.items() if n not in test}
        models = WordModels.train(sizes, [token for tokens in said.values() for token in tokens])
        weights, references = AdaptableModels(models.gmm, models.gmm, None, _NONE).pdf_weights(1.0), []
        for name, tokens in said.items():
            speech = models.aligned([token for token in tokens if token.word != PAUSE])
            stats, _ = StatsAccumulator(models.gmm, weights, speech).accumulate(Voice(models.gmm))
            references.append((name, SpeakerStats(stats)))
        yield Fold(models, references, test)
