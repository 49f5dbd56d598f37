"""The settings of the maximum-likelihood fit that best predict speakers who were left out of it.

Each of those is adapted to a little of their speech, and scored on the rest.
"""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.spaces.fit_ml import Choice, Piece, Sums, pieces, prior_counts
from kaldi_ev.spaces.fit_pca import components
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
_FIRST_SHRINKAGE, _STEP, _MOST_STEPS = 100.0, 3.0, 7
_MOST_ITERATIONS, _WORTH_A_STEP = 8, 0.001  # the second is per frame
_DISCOUNTS = (0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0)
_LEAST_COUNT = 10  # Kaldi drops a Gaussian with fewer frames
_SIZES = (5, 10, 20, 30, 40)
_TRIAL_FRAMES, _TRIALS, _MOST_HELD_OUT, _LEAST_SPEAKERS = 300, 4, 25, 8


class Outcome(NamedTuple):
    """One M step on the kept speakers: the held-out gain per frame, and the coordinates for the next step."""

    score: float
    choice: Choice
    coordinates: Array


def _masks(references: References, held: Array, speech: Array) -> Array:
    """(trials, held, P): random pdfs of each held-out speaker that add up to a short utterance."""
    store, random = references.store, np.random.default_rng(0)
    masks = np.zeros((_TRIALS, len(held), store.gmm.num_pdfs), bool)
    for place, stats in enumerate(map(store.speaker, held)):
        frames = np.bincount(store.gmm.pdf_of[stats.gaussians], stats.count, store.gmm.num_pdfs) * speech
        for mask in masks:
            order = random.permutation(len(frames))
            mask[place, order] = np.cumsum(frames[order]) <= min(_TRIAL_FRAMES, frames.sum() / 2)
    return masks


@dataclass(frozen=True)
class Trials:
    """`masks` are the pdfs to adapt on in each trial, and then those to score. `sizes` are the values of K to try."""

    references: References
    segments: Segments
    kept: Array
    held: Array
    masks: Array
    eigenvalues: Array
    sizes: list[int]

    def _unseen(self, piece: Piece) -> Piece:
        """The statistics about the kept speakers' own means, as if the model had never heard the others.

        About the model's means, the two groups' residuals mirror each other, and any fit looks worse than none.
        """
        total = piece.count[self.kept].sum(axis=0)
        known = total > _LEAST_COUNT
        means = piece.first[self.kept].sum(axis=0) / np.maximum(total, _LEAST_COUNT)[:, None]
        first = (piece.first - piece.count[..., None] * means) * known[:, None]
        return replace(piece, count=piece.count * known, first=first)

    def step(self, coordinates: Array, shrinkage: float, iteration: int) -> Outcome:
        size, priors = coordinates.shape[2], prior_counts(self.eigenvalues, shrinkage)
        trials = _TRIALS * len(self.held)
        sums, frames = Sums(2 * trials + len(self.kept), self.segments.count, size), 0.0
        for piece in map(self._unseen, pieces(self.references, self.segments)):
            masks, shape = self.masks[:, :, piece.pdfs], piece.first.shape[1:]
            counts = (masks * piece.count[self.held]).reshape(-1, shape[0])
            firsts = (masks[..., None] * piece.first[self.held]).reshape(-1, *shape)
            frames += counts[trials:].sum() * shape[1] / self.references.store.gmm.dim
            counts, firsts = np.r_[counts, piece.count[self.kept]], np.r_[firsts, piece.first[self.kept]]
            sums.add(piece.segment, piece.regress(self.kept, coordinates, priors), counts, firsts)
        gain, count, discount = max(
            (sums.gain(slice(trials, 2 * trials), sums.weights(slice(trials), count, discount)), count, discount)
            for count, discount in itertools.product(self.sizes, _DISCOUNTS)
        )
        choice, score = Choice(shrinkage, iteration, count, discount), gain / max(frames, 1)
        log.info("held-out gain %.4f per frame, with shrinkage %.4g in iteration %d", score, shrinkage, iteration)
        return Outcome(score, choice, sums.coordinates(slice(2 * trials, None)))

    def climb(self, coordinates: Array) -> Outcome:
        """Up or down from the first shrinkage, for as long as that helps; then on with EM, likewise."""
        best = self.step(coordinates, _FIRST_SHRINKAGE, 1)
        for factor in (1 / _STEP, _STEP):
            for _ in range(_MOST_STEPS):
                other = self.step(coordinates, best.choice.shrinkage * factor, 1)
                if other.score < best.score + _WORTH_A_STEP:
                    break
                best = other
            if best.choice.shrinkage != _FIRST_SHRINKAGE:
                break
        for iteration in range(2, _MOST_ITERATIONS + 1):
            other = self.step(best.coordinates, best.choice.shrinkage, iteration)
            if other.score < best.score + _WORTH_A_STEP:
                break
            best = other
        return best


def choose(references: References, segments: Segments, grams: Array, count: int, fixed: bool, speech: Array) -> Choice:
    """Holds out every fifth speaker. `speech` (P) is false for silence. With `fixed`, K is `count`, else at most."""
    everyone = np.arange(len(references.store))
    if len(everyone) < _LEAST_SPEAKERS:
        return Choice(_FIRST_SHRINKAGE, 2, count, tuning.DISCOUNT)
    held = everyone[2 :: max(5, len(everyone) // _MOST_HELD_OUT)]
    kept = np.setdiff1d(everyone, held)
    size = min(count, len(kept) - 1)
    eigenvalues, coordinates = components(grams[:, kept][:, :, kept], size)
    masks = _masks(references, held, speech)
    sizes = [size] if fixed else [*(number for number in _SIZES if number < size), size]
    trials = Trials(references, segments, kept, held, np.r_[masks, ~masks] & speech, eigenvalues, sizes)
    choice = trials.climb(coordinates).choice
    choice = replace(choice, count=count) if choice.count == size else choice
    log.info(
        "%d held-out speakers chose shrinkage %.4g, %d iterations, K=%d and discount %g",
        len(held),
        *vars(choice).values(),
    )
    return choice
