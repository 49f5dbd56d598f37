"""Grouping voiceprints into speakers, with no threshold and no given number.

Every utterance starts alone. Round after round, groups merge where that makes the grouping more probable, under the
PLDA and a Dirichlet process over the groups' sizes. docs/speakers.md, "Method", has the equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import digamma, gammaln

from kaldi_ev import tuning
from kaldi_ev.speakers.plda import Plda, Voiceprints
from kaldi_ev.util.arrays import Array, blocks

# A group is compared with those of its block alone, which keeps the time in proportion to the utterances.
BLOCK_GROUPS = 1024
TRIAL_UTTERANCES = 30_000  # are plenty to measure how one speaker's voiceprints vary
_CUTTING_AXES = 32  # blocks are cut along the axes on which speakers differ most
_CANDIDATES = 6  # the nearest groups of the block, whose merging is scored exactly
_FEW_MERGES = 0.001  # with several blocks, a round that merges a smaller share of the groups is the last
_ROWS = 1 << 16  # voiceprints that are projected at a time


class _Priors(NamedTuple):
    """The speakers' variances along the axes, the Dirichlet process's concentration, and what its term counts for."""

    spreads: Array
    concentration: float
    size_weight: float


@dataclass(frozen=True)
class _Groups:
    """Each group's summed voiceprints (n, V) on the PLDA's axes, their summed reliability, and their number."""

    sums: Array
    reliability: Array
    sizes: Array

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, which: Array) -> _Groups:
        return _Groups(self.sums[which], self.reliability[which], self.sizes[which])

    def __add__(self, other: _Groups) -> _Groups:
        return _Groups(self.sums + other.sums, self.reliability + other.reliability, self.sizes + other.sizes)

    def merged(self, into: Array) -> _Groups:
        """The groups that result if each of these goes `into` the one of that number."""
        member = coo_array((np.ones(len(self), np.float32), (into, np.arange(len(self))))).tocsr()
        return _Groups(member @ self.sums, member @ self.reliability, np.bincount(into, self.sizes))

    def squares(self) -> Array:
        """The sum (V) over the groups of their squared mean voiceprints, each weighted by its reliability."""
        return np.einsum("nv,nv,n->v", self.sums, self.sums, 1 / self.reliability, dtype=np.float64)

    def positions(self, spreads: Array) -> Array:
        """Each group's mean on as many axes as have `spreads`, scaled so that near groups are likely one speaker."""
        return self.sums[:, : len(spreads)] * np.sqrt(spreads / (1 + spreads)) / self.reliability[:, None]

    def log_probability(self, priors: _Priors) -> Array:
        """Each group's term in the log-probability of the grouping, less what every grouping has."""
        spreads, concentration, size_weight = priors
        precision = 1 + self.reliability[:, None] * spreads
        evidence = (self.sums**2 * spreads / precision - np.log(precision)).sum(axis=1, dtype=np.float64) / 2
        return evidence + size_weight * (np.log(concentration) + gammaln(self.sizes))


def concentration_for(speakers: int, utterances: int) -> float:
    """The concentration of a Dirichlet process that expects so many `speakers` among the `utterances` (Antoniak 1974).

    It is the odds that an utterance is a new speaker's, and is at most the number of utterances. There must be at least
    two speakers.
    """

    def excess(concentration: float) -> float:
        return concentration * (digamma(concentration + utterances) - digamma(concentration)) - speakers

    return float(utterances) if excess(utterances) < 0 else brentq(excess, 1e-6, utterances)


def _blocks_of_neighbours(positions: Array, which: Array, most: int, random: np.random.Generator) -> Iterator[Array]:
    """Cut the groups `which` in two, along a main direction of a random sample, until no part has over `most`."""
    count = -(-len(which) // most)
    if count == 1:
        yield which
        return
    sample = positions[random.choice(which, 64)]
    sample -= sample.mean(axis=0)
    direction, cut = sample.T @ (sample @ (sample[0] - sample[1])), len(which) * (count // 2) // count
    for part in np.split(which[np.argpartition(positions[which] @ direction, cut)], [cut]):
        yield from _blocks_of_neighbours(positions, np.sort(part), most, random)


def _merges(groups: _Groups, priors: _Priors) -> Array:
    """The pairs (2, n) of one block's groups to merge now. Each pair raises the probability.

    A group goes to its best partner if that choice is mutual, or if the partner is much larger.
    """
    everyone, alone = np.arange(len(groups)), groups.log_probability(priors)
    positions = groups.positions(priors.spreads)
    nearness = positions @ positions.T - (positions**2).sum(axis=1) / 2
    nearness[everyone, everyone] = -np.inf
    partner, best = everyone.copy(), np.zeros(len(groups))
    for _ in range(min(_CANDIDATES, len(groups) - 1)):
        other = nearness.argmax(axis=1)
        nearness[everyone, other] = -np.inf
        gain = (groups + groups[other]).log_probability(priors) - (alone + alone[other])
        # Nearness is not symmetric, so each gain is offered to both groups, with the best offer written last.
        takers, givers, gains = np.r_[everyone, other], np.r_[other, everyone], np.r_[gain, gain]
        better = np.flatnonzero(gains > best[takers])
        better = better[np.argsort(gains[better])]
        partner[takers[better]], best[takers[better]] = givers[better], gains[better]
    joins = (best > 0) & ((partner[partner] == everyone) | (groups.sizes[partner] >= 4 * groups.sizes))
    return np.stack([everyone[joins], partner[joins]])


def _alone(plda: Plda, prints: Voiceprints, order: Array, axes: Array) -> _Groups:
    """A group for each voiceprint, in this `order`, and on these `axes`."""
    size = len(axes)
    reliability = (tuning.VOICEPRINT_TRUST * plda.reliability(prints.frames[order])).astype(np.float32)
    sums = np.empty((len(order), size), np.float32)
    for rows in blocks(len(order), _ROWS):
        sums[rows] = (prints.vectors[order[rows], :size] - plda.mean[:size]) @ axes * reliability[rows, None]
    return _Groups(sums, reliability, np.ones(len(order)))


def _merge_all(groups: _Groups, spreads: Array, size_weight: float) -> tuple[Array, Array]:
    """Merge lone utterances for as long as that helps. Returns each one's speaker, and the scatter within speakers.

    The scatter (V) is the sum of the squared distances from the speakers' means, each weighted by its reliability.
    """
    speakers, random, squares = np.arange(len(groups)), np.random.default_rng(0), groups.squares()
    while (count := len(groups)) > 1:
        priors = _Priors(spreads.astype(np.float32), concentration_for(count, len(speakers)), size_weight)
        main = groups.positions(priors.spreads[:_CUTTING_AXES])
        pairs = np.hstack(
            [
                block[_merges(groups[block], priors)]
                for block in _blocks_of_neighbours(main, np.arange(count), BLOCK_GROUPS, random)
            ]
        )
        left, into = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (count, count)), directed=False)
        groups, speakers = groups.merged(into), into[speakers]
        if count - left <= _FEW_MERGES * count * (count > BLOCK_GROUPS):
            break
    return speakers, np.maximum(squares - groups.squares(), 0) / tuning.VOICEPRINT_TRUST


def _within_speakers(alone: _Groups, spreads: Array, size_weight: float) -> Array:
    """The variance (V) of one speaker's voiceprints, from a trial grouping, under a prior of 1.

    Of very many utterances it takes only one neighbourhood, in which a speaker's are still together.
    """
    main, random = alone.positions(spreads[:_CUTTING_AXES].astype(np.float32)), np.random.default_rng(0)
    trial = next(_blocks_of_neighbours(main, np.arange(len(alone)), TRIAL_UTTERANCES, random))
    speakers, scatter = _merge_all(alone[trial], spreads, size_weight)
    further_utterances = len(trial) - (speakers.max() + 1)
    return (scatter + tuning.WITHIN_PRIOR_COUNT) / (further_utterances + tuning.WITHIN_PRIOR_COUNT)


def group_speakers(plda: Plda, prints: Voiceprints, size_weight: float = tuning.SIZE_PRIOR_WEIGHT) -> Array:
    """The number of each voiceprint's speaker, from 0 with no gaps. The order of the voiceprints has no effect.

    New speakers vary more than those that the PLDA was fitted to. So a trial grouping only measures by how much, along
    each axis, and the real one starts afresh with that. `size_weight` scales the prior on the groups' sizes.
    """
    order = np.lexsort((*prints.vectors.T[-3:], prints.vectors[:, 0]))
    axes, spreads = plda.axes(prints.vectors.shape[1])
    within = _within_speakers(_alone(plda, prints, order, axes), spreads, size_weight)
    speakers, _ = _merge_all(_alone(plda, prints, order, axes / np.sqrt(within)), spreads / within, size_weight)
    return speakers[np.argsort(order)]
