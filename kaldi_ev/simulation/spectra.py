"""From raw features to log mel energies and back, for the kinds of feature that Kaldi makes.

A data directory does not say how its features were made, so the kind is told from the frames themselves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.util.arrays import Array

_USUAL_BANDS, _LIFTER = 23, 22.0  # the defaults of compute-mfcc-feats
_FEWEST_VALUES, _MOST_PITCH_VALUES = 8, 4
# Neighbouring bands of a filter bank correlate by 0.9 or more, and neighbouring cepstra by under 0.3.
_BANK_CORRELATION = 0.7
# Standard deviations, in the units of a log energy. Kaldi scales its pitch features to under 1.
_MOST_PITCH_DEVIATION = 1.0
_LOUDNESS_DEVIATION = (1.0, 6.0)
# That of the bands about their frame's mean, by the first few cepstra. PLP and normalised features are far below it.
_SHAPE_DEVIATION = (0.8, 4.0)


@dataclass(frozen=True)
class FeatureKind:
    """Raw features whose first `size` values describe the spectrum. Any others, such as pitch, are left alone.

    They are MFCCs if `is_cepstral`, and else a filter bank. With `has_energy`, the first value is the log energy.
    """

    is_cepstral: bool
    size: int
    has_energy: bool

    @staticmethod
    def of(raw: Array) -> FeatureKind | None:
        """The kind of the frames `raw` (T, d), each less its utterance's mean; or None if it is no known kind."""
        deviations, size = raw.std(axis=0), raw.shape[1]
        while size > max(raw.shape[1] - _MOST_PITCH_VALUES, 0) and deviations[size - 1] < _MOST_PITCH_DEVIATION:
            size -= 1
        if size < _FEWEST_VALUES or not deviations[:size].min() > 0:
            return None
        correlations = np.corrcoef(raw[:, :size].T)
        if np.median(np.diag(correlations, 1)) > _BANK_CORRELATION:
            # An energy in front is one more band to the simulation, which is close enough.
            kind = FeatureKind(False, size, False)
        else:
            kind = FeatureKind(True, size, has_energy=bool(deviations[0] < _LOUDNESS_DEVIATION[1]))
        bands = kind.bands(raw)
        loudness, shape = bands.mean(axis=1).std(), (bands - bands.mean(axis=1, keepdims=True)).std()
        is_speech = _LOUDNESS_DEVIATION[0] < loudness < _LOUDNESS_DEVIATION[1]
        return kind if is_speech and _SHAPE_DEVIATION[0] < shape < _SHAPE_DEVIATION[1] else None

    def __str__(self) -> str:
        name = "MFCCs" if self.is_cepstral else "filter bank energies"
        return f"{self.size} {name}" + " with energy" * self.has_energy

    @cached_property
    def _to_features(self) -> Array:
        """The matrix (bands, size) of Kaldi's cosine transform and lifter, or the identity."""
        if not self.is_cepstral:
            return np.eye(self.size, dtype=np.float32)
        bands, orders = max(_USUAL_BANDS, self.size), np.arange(self.size)
        cosines = np.cos(np.pi / bands * np.outer(np.arange(bands) + 0.5, orders))
        lifter = 1 + _LIFTER / 2 * np.sin(np.pi * orders / _LIFTER)
        return (cosines * np.sqrt(np.where(orders, 2, 1) / bands) * lifter).astype(np.float32)

    @cached_property
    def _to_bands(self) -> Array:
        return np.linalg.pinv(self._to_features)

    def bands(self, raw: Array) -> Array:
        """The log mel energies (T, bands) of `raw` frames. Those from MFCCs are smooth over frequency."""
        bands = raw[:, : self.size] @ self._to_bands
        if self.has_energy:
            bands += (raw[:, 0] - np.logaddexp.reduce(bands, axis=1))[:, None]
        return bands

    def features(self, bands: Array, raw: Array) -> Array:
        """A copy of the frames `raw` whose spectra are the log mel energies `bands`."""
        changed = raw.copy()
        changed[:, : self.size] = bands @ self._to_features
        if self.has_energy:
            changed[:, 0] = np.logaddexp.reduce(bands, axis=1)
        return changed
