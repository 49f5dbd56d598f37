"""A linear space fitted to the statistics by EM (Nguyen, Wellekens and Junqua 1999).

Gaussians that a speaker never used do not count as data. Plain EM overfits, so each Gaussian's
eigenvoices are shrunk towards those of the references' smooth guess, with a weight in frames. That
weight, K and the frame discount are those that best predict speakers held out of the fit.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.spaces.fit_pca import components
from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import ALL, Array, Index, with_ones

log = logging.getLogger(__name__)
_SHRINKAGES = (30.0, 100.0, 300.0, 1000.0, 10000.0)
_DISCOUNTS = (0.1, 0.2, 0.3, 0.5, 1.0)
_SIZES = (5, 10, 20, 30, 40)
_TRIAL_FRAMES, _TRIALS, _MOST_HELD_OUT = 300, 4, 25
_ITERATIONS = 2


@dataclass(frozen=True)
class Choice:
    shrinkage: float
    count: int
    discount: float


@dataclass(frozen=True)
class _Piece:
    """One segment's part of one block: counts (S, n), first moments and guesses (S, n, d)."""

    block: slice
    part: tuple[Any, ...]
    pdfs: Array
    segment: int
    count: Array
    first: Array
    guess: Array

    def regress(self, speakers: Index, weights: Array, shrinkages: tuple[float, ...]) -> Iterator[Array]:
        """The M step, for each shrinkage: (n, d, K + 1), the eigenvoices and then the centre."""
        points = with_ones(weights.astype(np.float32))
        size = points.shape[1]
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        matrix = (self.count[speakers].T @ products).reshape(-1, size, size)
        vector = np.tensordot(self.first[speakers], points, (0, 0))
        prior = np.tensordot(self.guess[speakers], np.linalg.pinv(points, 1e-5).T, (0, 0))
        for shrinkage in shrinkages:
            yield (vector + shrinkage * prior) @ np.linalg.inv(matrix + shrinkage * np.eye(size, dtype=np.float32))


def _equations(voices: Array, count: Array, first: Array) -> tuple[Array, Array]:
    """The E step's sums for each speaker, (S, K + 1, K + 1) and (S, K + 1); the centre has weight 1."""
    size = voices.shape[2]
    products = (np.ascontiguousarray(voices.transpose(0, 2, 1)) @ voices).reshape(len(voices), -1)
    return (count @ products).reshape(-1, size, size), np.tensordot(first, voices)


def _weights(matrix: Array, vector: Array, count: int, discount: float) -> Array:
    """The most probable first `count` weights, the others zero, with the centre's 1 appended."""
    out = np.zeros(vector.shape)
    system = matrix[..., :count, :count] + np.eye(count) / discount
    out[..., :count] = np.linalg.solve(system, (vector - matrix[..., -1])[..., :count, None])[..., 0]
    out[..., -1] = 1
    return out


def _pieces(references: References, segments: Segments) -> Iterator[_Piece]:
    for block in references.store.sweep("EM"):
        (count, first), guess = references.store.dense(block), references.guess(block)
        for segment, part in segments.parts(block):
            index, rows = (ALL, *part), part[0].ravel() if part else ALL
            pdfs = references.store.gmm.pdf_of[block][rows]
            yield _Piece(block, part, pdfs, segment, count[:, rows], first[index], guess[index])


def _trials(references: References, held: Array, speech: Array) -> Array:
    """Masks (trials, held, P): random pdfs of each held-out speaker that add up to a short utterance."""
    store, random = references.store, np.random.default_rng(0)
    masks = np.zeros((_TRIALS, len(held), store.gmm.num_pdfs), bool)
    for place, stats in enumerate(map(store.speaker, held)):
        frames = np.bincount(store.gmm.pdf_of[stats.gaussians], stats.count, store.gmm.num_pdfs) * speech
        for mask in masks:
            order = random.permutation(len(frames))
            mask[place, order] = np.cumsum(frames[order]) <= min(_TRIAL_FRAMES, frames.sum() / 2)
    return masks


def choose(references: References, segments: Segments, grams: Array, count: int, fixed: bool, speech: Array) -> Choice:
    """Fit without every fifth speaker; adapt to a little of each of those; score the rest of their speech.

    `speech` (P) is false for silence. With `fixed`, K is `count`; otherwise at most that.
    """
    everyone = np.arange(len(references.store))
    held = everyone[2 :: max(5, len(everyone) // _MOST_HELD_OUT)]
    if len(everyone) < 8:
        return Choice(_SHRINKAGES[2], count, tuning.DISCOUNT)
    kept = np.setdiff1d(everyone, held)
    size = min(count, len(kept) - 1)
    _, coordinates = components(grams[:, kept][:, :, kept], size)
    masks = _trials(references, held, speech)
    masks = np.concatenate([masks, ~masks]) & speech  # the trials' speech to adapt on, then that to score
    shape = (len(_SHRINKAGES), segments.count, len(masks), len(held), size + 1)
    matrices, vectors = np.zeros((*shape, size + 1)), np.zeros(shape)
    for piece in _pieces(references, segments):
        pdfs = piece.pdfs
        counts = (masks[:, :, pdfs] * piece.count[held]).reshape(-1, len(pdfs))
        firsts = (masks[:, :, pdfs, None] * piece.first[held]).reshape(len(counts), len(pdfs), -1)
        for place, voices in enumerate(piece.regress(kept, coordinates[:, piece.segment], _SHRINKAGES)):
            matrix, vector = _equations(voices, counts, firsts)
            matrices[place, piece.segment] += matrix.reshape(matrices.shape[2:])
            vectors[place, piece.segment] += vector.reshape(vectors.shape[2:])

    def score(place: int, number: int, discount: float) -> float:
        matrix, vector = matrices[place], vectors[place]
        weights = _weights(matrix[:, :_TRIALS], vector[:, :_TRIALS], number, discount)
        return float(np.vdot(vector[:, _TRIALS:] - (matrix[:, _TRIALS:] @ weights[..., None])[..., 0] / 2, weights))

    sizes = [size] if fixed else [*(number for number in _SIZES if number < size), size]
    place, number, discount = max(
        itertools.product(range(len(_SHRINKAGES)), sizes, _DISCOUNTS), key=lambda c: score(*c)
    )
    choice = Choice(_SHRINKAGES[place], count if number == size else number, discount)
    log.info("%d held-out speakers chose shrinkage %g, K=%d and discount %g", len(held), *vars(choice).values())
    return choice


def fit_ml(references: References, segments: Segments, grams: Array, choice: Choice) -> LinearSpace:
    gmm, count = references.store.gmm, choice.count
    _, coordinates = components(grams, count)
    centre = np.empty(gmm.means.shape, np.float32)
    basis = np.empty((*centre.shape, count), np.float32)
    for iteration in range(1, _ITERATIONS + 1):
        vectors = np.zeros((len(coordinates), segments.count, count + 1))
        matrices, values = np.zeros((*vectors.shape, count + 1)), np.zeros((segments.count, count))
        for piece in _pieces(references, segments):
            (voices,) = piece.regress(ALL, coordinates[:, piece.segment], (choice.shrinkage,))
            basis[piece.block][piece.part], centre[piece.block][piece.part] = (
                voices[..., :-1],
                voices[..., -1],
            )
            values[piece.segment] += np.einsum("gdk,gdk->k", voices, voices)[:-1]
            if iteration < _ITERATIONS:
                matrix, vector = _equations(voices, piece.count, piece.first)
                matrices[:, piece.segment] += matrix
                vectors[:, piece.segment] += vector
        if iteration < _ITERATIONS:
            coordinates = _standardised(_weights(matrices, vectors, count, 1.0)[..., :-1])
    return LinearSpace(gmm, values, coordinates, centre, basis, segments)


def _standardised(weights: Array) -> Array:
    """The nearest coordinates (S, M, K) with zero mean and unit covariance, as the prior assumes."""
    left, values, right = np.linalg.svd((weights - weights.mean(axis=0)).transpose(1, 0, 2), full_matrices=False)
    return ((left * (values > 1e-6)[:, None]) @ right).transpose(1, 0, 2) * len(weights) ** 0.5
