"""Segments of the supervector, each with an eigenspace of its own (Tsao, Lee, Chou and Lee 2001).

See "Segments" in docs/methods.md.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import cluster, groups, merged
from kaldi_ev.util.arrays import Array, Index

_MOST_CLUSTERS = 256


@dataclass(frozen=True)
class Segments:
    """A division of the supervector: each segment is one group of Gaussians in one block of dimensions.

    `of_gaussian` (G) has each Gaussian's group, and `of_dim` (D) each dimension's block.
    """

    of_gaussian: Array
    of_dim: Array

    @cached_property
    def count(self) -> int:
        """The number of segments, M."""
        return (int(self.of_gaussian.max()) + 1) * (int(self.of_dim.max()) + 1)

    def parts(self, which: Index) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """Yield each segment's number, and its index into an array (n, D, ...) of the Gaussians `which`.

        Segments with none of those Gaussians are skipped. With one segment in all, the index is (), for the whole
        array.
        """
        if self.count == 1:
            yield 0, ()
            return
        dim_groups = groups(self.of_dim)
        for label, rows in groups(self.of_gaussian[which]):
            for block, dims in dim_groups:
                yield label * len(dim_groups) + block, (rows[:, None], dims)


def parse_segments(text: str) -> dict[str, int]:
    """Read --segments: `mixture:3,feature` gives {"mixture": 3, "feature": 0}, where 0 means no number."""
    kinds = {}
    for item in filter(None, text.split(",")):
        match = re.fullmatch(r"(mixture(?=:)|phone|feature(?!:))(?::([1-9][0-9]{0,2}))?", item.strip())
        if not match or int(match[2] or 0) > _MOST_CLUSTERS:
            choices = f"mixture:N, phone:N, feature (N from 1 to {_MOST_CLUSTERS})"
            raise KaldiEvError(f"--segments: '{item}' is none of {choices}")
        kinds[match[1]] = int(match[2] or 0)
    return kinds


def default_blocks(dim: int, static_dim: int | None) -> Array:
    """Each dimension's block (D) when --feature-blocks is not given: 0 energy, 1 other cepstra, 2 their deltas.

    `static_dim` is the number of cepstra, with the energy first. The energy's deltas go with the energy. LDA features
    (`static_dim` None) have no such parts, and are cut in thirds.
    """
    if static_dim is None:
        return np.arange(dim) * min(3, dim) // dim
    return np.where(np.arange(dim) % static_dim == 0, 0, np.where(np.arange(dim) < static_dim, 1, 2))


def parse_blocks(text: str, dim: int) -> Array:
    """Read --feature-blocks, such as `0,13,26:1-12:14-25,27-38`, into a block number for each dimension."""
    labels = np.full(dim, -1)
    for number, block in enumerate(text.split(":")):
        for item in block.split(","):
            match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", item.strip())
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            if not first <= last < dim or (labels[first : last + 1] >= 0).any():
                raise KaldiEvError(f"--feature-blocks: '{item}' is not an unused range within 0-{dim - 1}")
            labels[first : last + 1] = number
    if labels.min() < 0:
        raise KaldiEvError(f"--feature-blocks: dimension {labels.argmin()} is in no block")
    return labels


def make_segments(gmm: Gmm, kinds: dict[str, int], set_of_pdf: Array | None, blocks: Array) -> Segments:
    """Divide the model's supervector into every combination of the `kinds` that `parse_segments` gave.

    `mixture` clusters the Gaussians by likeness. `phone` groups them by `set_of_pdf` (P), and merges sets by their
    sound. `feature` divides the dimensions by `blocks` (D).
    """
    labels = np.zeros(gmm.num_gaussians, np.int64)
    if "phone" in kinds:
        if set_of_pdf is None:
            raise KaldiEvError("--segments=phone needs phone sets")
        labels = _renumbered(set_of_pdf[gmm.pdf_of])
        if 0 < kinds["phone"] <= labels.max():
            moments = [merged(gmm.means[members], gmm.variances[members]) for _, members in groups(labels)]
            means, variances = map(np.array, zip(*moments, strict=True))
            labels = cluster(means, variances, kinds["phone"])[labels]
    if "mixture" in kinds:
        labels = labels * kinds["mixture"] + cluster(gmm.means, gmm.variances, kinds["mixture"])
    return Segments(_renumbered(labels), _renumbered(blocks if "feature" in kinds else np.zeros_like(blocks)))


def _renumbered(labels: Array) -> Array:
    """The same groups, numbered from 0 with no gaps."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)
