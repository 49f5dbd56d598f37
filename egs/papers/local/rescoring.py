"""The best path of a stored lattice under an adapted voice: a decode's answer in a small part of its time."""

from __future__ import annotations

import graphlib
import gzip
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from kaldi_ev import Voice
from kaldi_ev.model.gmm import expand, log_sum_mixtures
from kaldi_ev.pipeline.search import BestPath
from kaldi_ev.util.arrays import Array, edges, ranges


@dataclass(frozen=True)
class Lattice:
    """Arcs in order of their source, which lead to higher states and last to one final state.

    `uses` (arcs, pairs) says which of the pairs of a `frame` and a `pdf` each arc passes through.
    """

    source: Array
    target: Array
    word: Array
    cost: Array
    uses: csr_matrix
    frame: Array
    pdf: Array

    @staticmethod
    def parse(lines: Sequence[str], pdf_of: Array) -> Lattice:
        """From Kaldi's text form of a compact lattice. `pdf_of` maps its transition-ids."""
        arcs, order = [], graphlib.TopologicalSorter()
        for fields in map(str.split, lines):
            cost, _, string = (fields.pop() if "," in fields[-1] else "0,0,").split(",")
            start, stop, label = map(int, fields if len(fields) == 3 else (fields[0], "-1", "0"))
            order.add(stop, start)
            arcs.append((start, stop, label, float(cost), string))
        rank = {state: place for place, state in enumerate(order.static_order())}
        arcs.sort(key=lambda arc: rank[arc[0]])
        source, target, word = np.array([(rank[arc[0]], rank[arc[1]], arc[2]) for arc in arcs]).T
        strings = [arc[4] for arc in arcs]
        lengths = np.array([string.count("_") + bool(string) for string in strings])
        times = np.zeros(target.max() + 1, int)
        for start, stop, length in zip(source, target, lengths, strict=True):
            times[stop] = times[start] + length
        pdfs = pdf_of[np.fromstring("_".join(filter(None, strings)), np.int64, sep="_")].astype(np.int64)
        pairs, places = np.unique(pdfs * times[-1] + ranges(times[source], lengths), return_inverse=True)
        uses = csr_matrix((np.ones(len(places), np.float32), places, edges(lengths)), (len(arcs), len(pairs)))
        pdf, frame = np.divmod(pairs, times[-1])
        return Lattice(source, target, word, np.array([arc[3] for arc in arcs]), uses, frame, pdf)

    def best_path(self, scores: Array) -> BestPath:
        """`scores` are the pairs' scaled log-likelihoods."""
        cost, size = self.cost - self.uses @ scores, self.target.max() + 1
        cost += (1 - min(cost.min(), 0)) * (self.target - self.source)  # the same for every path, and now positive
        starts = np.searchsorted(self.source, np.arange(size + 1))
        _, before = dijkstra(csr_matrix((cost, self.target, starts), (size, size)), indices=0, return_predecessors=True)
        path, state = [], size - 1
        while state:
            arcs = np.arange(starts[before[state]], starts[before[state] + 1])
            path.append(arcs[np.where(self.target[arcs] == state, cost[arcs], np.inf).argmin()])
            state = before[state]
        arcs, bounds = np.array(path[::-1]), self.uses.indptr
        pairs = self.uses.indices[ranges(bounds[arcs], bounds[arcs + 1] - bounds[arcs])]
        return BestPath([word for word in self.word[arcs].tolist() if word], self.pdf[pairs])


def read_lattices(path: Path, pdf_of: Array) -> Iterator[tuple[str, Lattice]]:
    with gzip.open(path, "rt") as file:
        for blank, lines in itertools.groupby(file, str.isspace):
            if not blank:
                key, *arcs = lines
                yield key.strip(), Lattice.parse(arcs, pdf_of)


def rescore(voice: Voice, feats: Sequence[Array], lattices: Sequence[Lattice], acwt: float) -> list[BestPath]:
    """Only the pairs that the lattices hold are scored, all of one pdf together."""
    gmm, starts = voice.gmm, edges([len(each) for each in feats])
    pdf = np.concatenate([lattice.pdf for lattice in lattices])
    frame = np.concatenate([lattice.frame + start for lattice, start in zip(lattices, starts, strict=False)])
    pdfs, sizes = np.unique(pdf, return_counts=True)
    order, table = np.argsort(pdf, kind="stable"), voice.score_table(gmm.gaussians_of(pdfs))
    points, frame = expand(voice.features(np.concatenate(feats))), frame[order]
    spans = zip(*(itertools.pairwise(edges(each).tolist()) for each in (gmm.sizes[pdfs], sizes)), strict=True)
    scores = np.empty(len(pdf))
    scores[order] = np.concatenate([log_sum_mixtures(table[a:b] @ points[frame[c:d]].T) for (a, b), (c, d) in spans])
    parts = np.split(acwt * scores, edges([len(lattice.pdf) for lattice in lattices])[1:-1])
    return [lattice.best_path(part) for lattice, part in zip(lattices, parts, strict=True)]
