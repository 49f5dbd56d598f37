"""Chooses the settings of --fit=ml that best predict speakers who were left out of the fit.

Each of those is adapted to a little of their speech, and scored on the rest. See "Maximum likelihood" in
docs/methods.md.
"""

import itertools
import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.spaces.fit_ml import BlockStats, Choice, WeightSums, block_stats, prior_counts
from kaldi_ev.spaces.fit_pca import components
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
_FIRST_SHRINKAGE, _SHRINKAGE_FACTOR, _MOST_STEPS = 100.0, 3.0, 7
_MOST_ITERATIONS, _WORTH_A_STEP = 8, 0.001  # the second is the least gain per frame for which the search goes on
_DISCOUNTS = (0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0)
_LEAST_COUNT = 10  # Kaldi drops a Gaussian with fewer frames
_SIZES = (5, 10, 20, 30, 40)
_TRIAL_FRAMES, _TRIALS, _MOST_HELD_OUT, _LEAST_SPEAKERS = 300, 4, 25, 8


class Outcome(NamedTuple):
    """The result of one EM step on the kept speakers.

    `score` is the held-out gain per frame, `choice` the settings that gave it, and `coordinates` the kept speakers'
    weights for the next step.
    """

    score: float
    choice: Choice
    coordinates: Array


def _masks(references: References, held: Array, speech: Array) -> Array:
    """Which pdfs each held-out speaker is adapted on in each trial, as booleans (trials, held, P).

    The pdfs are random, and their frames add up to a short utterance.
    """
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
    """Fits spaces to the `kept` speakers, and scores them on the `held` speakers.

    `masks` marks the pdfs to adapt on in each trial, and then those to score in each. `eigenvalues` are from PCA of the
    kept speakers. `sizes` are the numbers of eigenvoices to try.
    """

    references: References
    segments: Segments
    kept: Array
    held: Array
    masks: Array
    eigenvalues: Array
    sizes: list[int]

    def _about_kept_means(self, stats: BlockStats) -> BlockStats:
        """The statistics about the kept speakers' own means, as if the model had never heard the others.

        About the model's means, the two groups' residuals mirror each other, and any fit looks worse than none.
        """
        total = stats.count[self.kept].sum(axis=0)
        known = total > _LEAST_COUNT
        means = stats.first[self.kept].sum(axis=0) / np.maximum(total, _LEAST_COUNT)[:, None]
        first = (stats.first - stats.count[..., None] * means) * known[:, None]
        return replace(stats, count=stats.count * known, first=first)

    def step(self, coordinates: Array, shrinkage: float, iteration: int) -> Outcome:
        """Run one EM step from the kept speakers' `coordinates`, and score it with its best size and discount.

        `shrinkage` is the prior's count, as in `Choice`. `iteration` is the step's number, which is only logged and
        recorded in the outcome.
        """
        size, priors = coordinates.shape[2], prior_counts(self.eigenvalues, shrinkage)
        trials = _TRIALS * len(self.held)
        to_adapt, to_score, kept = slice(trials), slice(trials, 2 * trials), slice(2 * trials, None)  # rows of `sums`
        sums, frames = WeightSums(2 * trials + len(self.kept), self.segments.count, size), 0.0
        for stats in map(self._about_kept_means, block_stats(self.references, self.segments)):
            masks, shape = self.masks[:, :, stats.pdfs], stats.first.shape[1:]
            counts = (masks * stats.count[self.held]).reshape(-1, shape[0])
            firsts = (masks[..., None] * stats.first[self.held]).reshape(-1, *shape)
            frames += counts[to_score].sum() * shape[1] / self.references.store.gmm.dim
            counts, firsts = np.r_[counts, stats.count[self.kept]], np.r_[firsts, stats.first[self.kept]]
            sums.add(stats.segment, stats.regress(self.kept, coordinates, priors), counts, firsts)
        gain, count, discount = max(
            (sums.gain(to_score, sums.weights(to_adapt, count, discount)), count, discount)
            for count, discount in itertools.product(self.sizes, _DISCOUNTS)
        )
        choice, score = Choice(shrinkage, iteration, count, discount), gain / max(frames, 1)
        log.info("held-out gain %.4f per frame, with shrinkage %.4g in iteration %d", score, shrinkage, iteration)
        return Outcome(score, choice, sums.coordinates(kept))

    def climb(self, coordinates: Array) -> Outcome:
        """Search for the shrinkage and the number of EM steps that fit the held-out speakers best.

        EM starts from the kept speakers' `coordinates`. The shrinkage goes down, or else up, for as long as that helps
        the first step. Then EM goes on for as long as that helps. Returns the outcome of the last step that helped.
        """
        best = self.step(coordinates, _FIRST_SHRINKAGE, 1)
        for factor in (1 / _SHRINKAGE_FACTOR, _SHRINKAGE_FACTOR):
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
    """The shrinkage, iterations, number of eigenvoices and discount that do best on held-out speakers.

    Every fifth speaker is held out, or fewer of very many. Fewer than eight speakers get default settings. `grams` (M,
    S, S) is from `fit_pca.gram_matrices`. With `fixed` there are `count` eigenvoices, and otherwise at most that many.
    `speech` (P) is false for the pdfs of silence, which are neither adapted on nor scored.
    """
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
    message = "%d held-out speakers chose shrinkage %.4g, %d iterations, K=%d and discount %g"
    log.info(message, len(held), choice.shrinkage, choice.iterations, choice.count, choice.discount)
    return choice
