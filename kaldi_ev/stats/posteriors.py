"""Utterances, and their alignments or posteriors as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.util.arrays import Array


@dataclass(frozen=True)
class Posteriors:
    """An utterance's posteriors: entries of a `frame`, a `label` and a `weight`, in frame order.

    `label` holds transition-ids as read from a file, and pdf-ids once a model has mapped them. Gaussian posteriors also
    have `gaussian_weight`: for each entry in turn, one value for each of the `sizes` Gaussians of its pdf.
    """

    num_frames: int
    frame: Array
    label: Array
    weight: Array
    gaussian_weight: Array | None = None
    sizes: Array | None = None

    @staticmethod
    def from_alignment(labels: Array) -> Posteriors:
        """Posteriors with one entry of weight 1 for each frame, as ali-to-post gives."""
        return Posteriors(len(labels), np.arange(len(labels)), labels, np.ones(len(labels), np.float32))

    @property
    def is_soft(self) -> bool:
        """Whether some frame has several entries, as from a lattice and never from an alignment."""
        return bool((np.diff(self.frame) == 0).any())

    def best_path(self) -> Array:
        """The label with the largest weight at each frame. Frames with no entry are left out."""
        order = np.lexsort((-self.weight, self.frame))
        return self.label[order[np.diff(self.frame[order], prepend=-1) > 0]]


@dataclass(frozen=True)
class Utterance:
    """An utterance's `key`, its speaker-independent `feats` (frames, dimensions), and any `posteriors` over pdfs."""

    key: str
    feats: Array
    posteriors: Posteriors | None = None
