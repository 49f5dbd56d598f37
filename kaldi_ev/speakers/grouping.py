"""Grouping voiceprints into speakers, with no given number.

Every utterance starts alone. Round after round, groups merge where that makes the grouping more probable, under the
PLDA and a Dirichlet process over the groups' sizes. docs/speakers.md, "Method", has the equations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import digamma, gammaln

from kaldi_ev import tuning
from kaldi_ev.speakers import neighbours
from kaldi_ev.speakers.calibration import Calibrated, calibrated, copy_pairs, recalibrated
from kaldi_ev.speakers.plda import Plda, Voiceprints
from kaldi_ev.util.arrays import Array, blocks

_CANDIDATES = 6  # the nearest groups, which are scored exactly
_MUCH_LARGER = 4  # a group takes any number of those that are this many times smaller, in one round
_FEW_MERGES = 0.001  # with several blocks, a round that merges a smaller share of the groups is the last
_ROWS = 1 << 11  # groups or utterances that are scored at a time


class _Priors(NamedTuple):
    """The speakers' variances along the axes, the Dirichlet process's concentration, and what its term counts for."""

    spreads: Array
    concentration: float
    size_weight: float


@dataclass(frozen=True)
class _Groups:
    """Each group's sums over its utterances: of their points (n, V) times reliability, of reliability, and of 1.

    `scatter` is their squared distance from the group's mean, times reliability, summed, and averaged over the axes.
    """

    sums: Array
    reliability: Array
    sizes: Array
    scatter: Array

    @staticmethod
    def of(speech: Calibrated, labels: Array) -> _Groups:
        """The groups that the `labels` make, which are numbered from 0 with no gaps."""
        member = coo_array((speech.reliability, (labels, np.arange(len(labels))))).tocsr()
        sums, reliability = member @ speech.points, member.sum(axis=1)
        squares = member @ np.einsum("nv,nv->n", speech.points, speech.points, dtype=np.float64)
        scatter = squares - np.einsum("nv,nv->n", sums, sums, dtype=np.float64) / reliability
        return _Groups(sums, reliability, np.bincount(labels), np.maximum(scatter, 0) / sums.shape[1])

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, which: Array | slice) -> _Groups:
        return _Groups(self.sums[which], self.reliability[which], self.sizes[which], self.scatter[which])

    def __add__(self, other: _Groups) -> _Groups:
        """The two together. The scatter stays that around their separate means."""
        return _Groups(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def means(self) -> Array:
        """Each group's mean point, (n, V)."""
        return self.sums / self.reliability[:, None]

    def log_probability(self, priors: _Priors) -> Array:
        """Each group's term in the log-probability of the grouping, less what every grouping has."""
        spreads, concentration, size_weight = priors
        trust = tuning.VOICEPRINT_TRUST
        precision = 1 + trust * self.reliability[:, None] * spreads
        evidence = ((trust * self.sums) ** 2 * spreads / precision - np.log(precision)).sum(axis=1, dtype=np.float64)
        return evidence / 2 + size_weight * (np.log(concentration) + gammaln(self.sizes))


def concentration_for(speakers: int, utterances: int) -> float:
    """The concentration of a Dirichlet process that expects so many `speakers` among the `utterances` (Antoniak 1974).

    It is the odds that an utterance is a new speaker's, and is at most the number of utterances. There must be at least
    two speakers.
    """

    def excess(concentration: float) -> float:
        return concentration * (digamma(concentration + utterances) - digamma(concentration)) - speakers

    return float(utterances) if excess(utterances) < 0 else brentq(excess, 1e-6, utterances)


def _are_distinct(one: _Groups, other: _Groups) -> Array:
    """Whether each pair's means lie further apart than the scatter within the two groups can explain.

    The PLDA would join two people whose noise sets both far from all the others. This test sees only their difference.
    """
    both = one + other
    prior = tuning.SCATTER_PRIOR_COUNT
    variance = (both.scatter + prior) / (both.sizes - 2 + prior)
    drift = tuning.SPEAKER_DRIFT * both.sizes / both.reliability
    expected = variance * (1 / one.reliability + 1 / other.reliability + drift)
    return ((one.means() - other.means()) ** 2).mean(axis=1) > tuning.DISTINCT_DISTANCE * expected


def _merges(groups: _Groups, near: Array, priors: _Priors) -> Array:
    """The pairs (2, n) of groups to merge now, of those that are `near` each other. Each pair raises the probability.

    A group goes to its best partner if that choice is mutual, or if the partner is much larger.
    """
    parts = list(blocks(len(groups), _ROWS))
    alone = np.concatenate([groups[part].log_probability(priors) for part in parts])
    everyone = np.arange(len(groups))
    partner, best = everyone.copy(), np.zeros(len(groups))
    for other in near.T:
        gain = -alone - alone[other]
        for part in parts:
            mine, theirs = groups[part], groups[other[part]]
            gain[part] += np.where(_are_distinct(mine, theirs), -np.inf, (mine + theirs).log_probability(priors))
        gain[other == everyone] = 0
        # Nearness is not symmetric, so each gain is offered to both groups, with the best offer written last.
        takers, givers, gains = np.r_[everyone, other], np.r_[other, everyone], np.r_[gain, gain]
        better = np.flatnonzero(gains > best[takers])
        better = better[np.argsort(gains[better])]
        partner[takers[better]], best[takers[better]] = givers[better], gains[better]
    joins = (best > 0) & ((partner[partner] == everyone) | (groups.sizes[partner] >= _MUCH_LARGER * groups.sizes))
    return np.stack([everyone[joins], partner[joins]])


def _moved(speech: Calibrated, labels: Array, groups: _Groups, near: Array, weights: Array) -> Array:
    """New labels, with each utterance in the group that predicts it best: the rest of its own, or one `near` that.

    This undoes early merges that later ones show to be wrong. Lone utterances neither move nor take any. `weights` (V)
    are what the axes count for.
    """
    means, moved, grouped = groups.means(), labels.copy(), np.flatnonzero(groups.sizes[labels] > 1)
    for rows in (grouped[part] for part in blocks(len(grouped), _ROWS)):
        choices, own = np.c_[labels[rows], near[labels[rows]]], speech.reliability[rows]
        distances = (speech.points[rows, None] - means[choices]) ** 2 @ weights
        reliability = groups.reliability[choices]
        rest = reliability[:, 0] - own
        distances[:, 0] *= (reliability[:, 0] / rest) ** 2
        reliability[:, 0] = rest
        variances = 1 / own[:, None] + 1 / reliability
        costs = distances / variances + weights.sum() * np.log(variances)
        costs[groups.sizes[choices] == 1] = np.inf
        moved[rows] = choices[np.arange(len(rows)), costs.argmin(axis=1)]
    return np.unique(moved, return_inverse=True)[1]


def _joined(pairs: Array, count: int) -> Array:
    """A label for each of `count` things, which is the same for those that the `pairs` (2, n) connect."""
    return connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (count, count)), directed=False)[1]


def _merged(speech: Calibrated, labels: Array, size_weight: float) -> Array:
    """New `labels`, from merging their groups for as long as that helps."""
    random = np.random.default_rng(0)
    weights = speech.spreads / (speech.spreads + 1 / np.median(speech.reliability))

    def groups_and_neighbours() -> tuple[_Groups, Array]:
        groups = _Groups.of(speech, labels)
        blur = weights.sum() / groups.reliability  # by which a small group seems further off than it is
        return groups, neighbours.nearest(groups.means() * np.sqrt(weights), _CANDIDATES, random, blur)

    while (count := labels.max() + 1) > 1:
        priors = _Priors(speech.spreads, concentration_for(count, len(labels)), size_weight)
        pairs = _merges(*groups_and_neighbours(), priors)
        negligible = _FEW_MERGES * count if count > neighbours.BLOCK_POINTS else 0
        if pairs.shape[1] <= negligible:
            break
        labels = _joined(pairs, count)[labels]
        labels = _moved(speech, labels, *groups_and_neighbours(), weights)
    return labels


def _log_probability(speech: Calibrated, labels: Array, size_weight: float) -> float:
    """The log-probability of a whole grouping, under the concentration that suits it, less what every grouping has."""
    count = len(labels)
    concentration = concentration_for(max(labels.max() + 1, 2), count)
    of_groups = _Groups.of(speech, labels).log_probability(_Priors(speech.spreads, concentration, size_weight))
    return of_groups.sum() + size_weight * (gammaln(concentration) - gammaln(concentration + count))


def _first_grouping(speech: Calibrated, size_weight: float) -> Array:
    """Each utterance's group, from merging lone utterances.

    Where no one pair has the evidence to merge, many together may. So if most stay alone, a bolder start is tried too.
    """
    alone = np.arange(len(speech.points))
    careful = _merged(speech, alone, size_weight)
    if careful.max() <= len(alone) / 2 or size_weight <= 1:
        return careful
    bold = _merged(speech, _merged(speech, alone, 1.0), size_weight)
    return max(careful, bold, key=lambda labels: _log_probability(speech, labels, size_weight))


def group_speakers(
    plda: Plda, prints: Voiceprints, gaps: Array, size_weight: float = tuning.SIZE_PRIOR_WEIGHT, quiet: int = 0
) -> Array:
    """The number of each voiceprint's speaker, from 0 with no gaps. The order of the voiceprints has no effect.

    `gaps` (U, V) are the voiceprints of the utterances' first halves, less those of their second. Copies of an
    utterance count once. `size_weight` scales the prior on the groups' sizes. A voiceprint's first `quiet` values are
    those of the quiet frames.
    """
    order = np.lexsort((*prints.vectors.T[-3:], prints.vectors[:, 0]))
    original = _joined(copy_pairs(plda, prints, gaps, order), len(order))
    one_of_each = order[np.unique(original, return_index=True)[1]]
    speech = calibrated(plda, prints, gaps, one_of_each, quiet)
    speakers = _first_grouping(speech, size_weight)
    speech = recalibrated(speech, _Groups.of(speech, speakers).means(), speakers)
    speakers = _merged(speech, speakers, size_weight)
    return speakers[original][np.argsort(order)]
