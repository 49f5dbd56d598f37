"""Aligning known words: to frames, for enrolling; or to a path of pdfs, for the times of its words and phones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import require
from kaldi_ev.kaldi.context_tree import ContextTree
from kaldi_ev.kaldi.lexicon import Pronouncer
from kaldi_ev.kaldi.model_dir import check_phones
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.model.gmm import FRAME_BLOCK
from kaldi_ev.pipeline.plan import Search
from kaldi_ev.pipeline.search import BestPath, search
from kaldi_ev.util.arrays import Array, blocks

_SCALE = 0.1  # of the likelihoods and the transitions, as in Kaldi's aligning scripts
_SEARCH = Search(_SCALE, beam=60, max_active=2000)
_OFF_THE_PATH = -100.0  # the log-likelihood of any pdf but a known path's own


class Unit(NamedTuple):
    """A `phone` of one pronunciation. `word` is its word's place in the transcript, or None in a pause."""

    phone: int
    word: int | None


class Span(NamedTuple):
    """A `unit`, which lasts from the frame `start` to the frame before `end`."""

    unit: Unit
    start: int
    end: int


class Aligner:
    """A model and its tree, with the lexicon of a lang or graph directory."""

    def __init__(self, model_dir: Path, model: KaldiModel, lang: Path) -> None:
        self.lexicon, self._model = Pronouncer(lang), model
        check_phones(lang, model_dir)
        self._tree = ContextTree.load(require(model_dir, "tree", "a whole model directory"))
        self._hmm = cache(self._hmm_of)

    def path(self, words: Sequence[int], likes: Iterable[Array]) -> BestPath:
        """The best path that says these word-ids, given the frames' `likes`. It is not whole if none says them all."""
        return search(self._graph(words)[0], likes, _SEARCH)

    def spans(self, words: Sequence[int], pdfs: Array) -> list[Span]:
        """The phones along a path of `pdfs` that says these word-ids."""
        graph, units = self._graph(words)
        labels = search(graph, self._only(pdfs), _SEARCH).words
        spans, start = [], 0
        for label, frames in itertools.groupby(labels):
            spans.append(Span(units[label], start, start := start + len(list(frames))))
        return spans

    def _only(self, pdfs: Array) -> Iterator[Array]:
        """Likelihoods that allow nothing but the path `pdfs`."""
        for block in blocks(len(pdfs), FRAME_BLOCK):
            likes = np.full((len(pdfs[block]), self._model.gmm.num_pdfs), _OFF_THE_PATH, np.float32)
            likes[np.arange(len(likes)), pdfs[block]] = 0
            yield likes

    def _network(self, words: Sequence[int]) -> tuple[list[Unit], list[list[int]]]:
        """The units that can say the words, and those that may follow each. Unit 0 stands at both ends."""
        units, following = [Unit(0, None)], list[list[int]]([[]])

        def after(ends: list[int], word: int, place: int | None) -> list[int]:
            new_ends = []
            for phones in self.lexicon.ways_to_say(word):
                before = ends
                for phone in phones:
                    for unit in before:
                        following[unit].append(len(units))
                    before = [len(units)]
                    units.append(Unit(phone, place))
                    following.append([])
                new_ends += before
            return new_ends

        ends = [0, *after([0], 0, None)]
        for place, word in enumerate(words):
            ends = after(ends, word, place)
            ends = ends + after(ends, 0, None)
        for unit in filter(None, ends):
            following[unit].append(0)
        return units, following

    def _graph(self, words: Sequence[int]) -> tuple[Any, list[Unit]]:
        """A graph of the words, and its units. An arc that takes a frame has its pdf-id plus one, and its unit."""
        import kaldifst

        (units, following), graph = self._network(words), kaldifst.StdVectorFst()
        centre, start = self._tree.centre, (0,) * self._tree.width
        # A window of units is entered at one state, and its HMM leads on to the windows one unit later.
        entries, waiting = {start: graph.add_state()}, [start]
        graph.start = entries[start]
        while waiting:
            window = waiting.pop()
            unit, states = window[centre], [entries[window]]
            hmm = self._hmm(tuple(units[each].phone for each in window)) if unit else []
            states += [graph.add_state() for _ in hmm]
            for state, arcs in zip(states, hmm, strict=False):
                for destination, pdf, cost in arcs:
                    graph.add_arc(state, kaldifst.StdArc(pdf + 1, unit, cost, states[destination]))
            has_ended = window != start and not window[-1]
            for next_unit in [0] if has_ended else following[window[-1]]:
                later = (*window[1:], next_unit)
                if not any(later[centre:]):
                    graph.set_final(states[-1], 0.0)
                    continue
                if later not in entries:
                    entries[later] = graph.add_state()
                    waiting.append(later)
                graph.add_arc(states[-1], kaldifst.StdArc(0, 0, 0.0, entries[later]))
        return graph, units

    def _hmm_of(self, phones: tuple[int, ...]) -> list[list[tuple[int, int, float]]]:
        """For each state of the central phone but its last, the arcs: their destinations, pdf-ids and costs."""
        transitions, phone = self._model.transitions, phones[self._tree.centre]
        fault = f"{self.lexicon.folder} and {self._model.name} are not of one system: it has no phone {phone}"
        if phone not in transitions.topology_of:
            raise KaldiEvError(fault)
        hmm = []
        for number, state in enumerate(transitions.topologies[transitions.topology_of[phone]][:-1]):
            arcs = []
            for destination, probability in state.arcs:
                pdf = self._tree.pdf(phones, state.loop_class if destination == number else state.forward_class)
                if pdf is None or not 0 <= pdf < self._model.gmm.num_pdfs:
                    raise KaldiEvError(f"the tree beside {self._model.name} is of another model")
                arcs.append((destination, pdf, -_SCALE * math.log(max(probability, 1e-10))))
            hmm.append(arcs)
        return hmm


def word_frames(spans: Sequence[Span], count: int) -> list[tuple[int, int]]:
    """The first frame of each of `count` words, and that after its last. One that the path never reached is empty."""
    frames: dict[int | None, tuple[int, int]] = {}
    for span in spans:
        frames[span.unit.word] = frames.get(span.unit.word, (span.start,))[0], span.end
    end = spans[-1].end if spans else 0
    return [frames.get(place, (end, end)) for place in range(count)]
