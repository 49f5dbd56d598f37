"""The feature pipeline that a model directory implies: CMVN, then deltas or splicing and LDA."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import parse_integers, read_options
from kaldi_ev.kaldi import mfa
from kaldi_ev.tables.matrices import load_matrix
from kaldi_ev.util.arrays import Array, apply_affine

_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


class _OptionsFile:
    """The options in a file such as cmvn_opts. One that is not among the `known` is an error."""

    def __init__(self, path: Path, *known: str, used: bool = True) -> None:
        self.path = path
        self.values = read_options(path) if present(path) and used else {}
        if config := self.values.pop("config", None):
            self.values = read_options(Path(config)) | self.values
        for name in self.values.keys() - {*known, "print-args", "verbose"}:
            raise KaldiEvError(f"{path}: --{name} is not supported; these are: --{', --'.join(known)}")

    def flag(self, name: str, default: bool) -> bool:
        """The value of a true-or-false option."""
        value = self.values.get(name, str(default)).lower()
        if value not in _TRUTH:
            raise KaldiEvError(f"{self.path}: --{name} is true or false, not '{value}'")
        return _TRUTH[value]

    def number(self, name: str, default: int, least: int = 0, most: int = limits.MAX_CONTEXT) -> int:
        """The value of a whole-number option, which must be from `least` to `most`."""
        values = parse_integers(self.values.get(name, str(default)), self.path)
        if len(values) != 1 or not least <= values[0] <= most:
            raise KaldiEvError(f"{self.path}: --{name} must be from {least} to {most}")
        return values[0]


@dataclass(frozen=True)
class FeaturePipeline:
    """A function from raw features to a model's speaker-independent features."""

    folder: Path
    norm_means: bool
    norm_vars: bool
    skip_dims: list[int]
    delta_order: int
    delta_window: int
    truncate: int  # the dimensions kept before deltas, or 0 for all
    left_context: int
    right_context: int
    lda: Array | None

    @staticmethod
    def load(folder: Path) -> FeaturePipeline:
        """The pipeline of a model directory, which is Kaldi's or the Montreal Forced Aligner's."""
        if present(marker := folder / "tandem"):
            raise KaldiEvError(f"{marker} marks a tandem system, whose two streams of features are not supported")
        if meta := mfa.settings(folder):
            lda = load_matrix(meta.lda) if meta.lda else None
            return FeaturePipeline(
                folder, meta.norm_means, False, meta.skip_dims, meta.delta_order, 2, 0, *meta.contexts, lda
            )
        splices = present(folder / "final.mat")
        cmvn = _OptionsFile(folder / "cmvn_opts", "norm-means", "norm-vars", "skip-dims", "reverse")
        delta = _OptionsFile(folder / "delta_opts", "delta-order", "delta-window", "truncate", used=not splices)
        splice = _OptionsFile(folder / "splice_opts", "left-context", "right-context", used=splices)
        if cmvn.flag("reverse", False):
            raise KaldiEvError(f"{cmvn.path}: --reverse is not supported")
        if cmvn.flag("norm-vars", False) and not cmvn.flag("norm-means", True):
            raise KaldiEvError(f"{cmvn.path}: variances cannot be normalised without the means")
        return FeaturePipeline(
            folder,
            cmvn.flag("norm-means", True),
            cmvn.flag("norm-vars", False),
            parse_integers(cmvn.values.get("skip-dims", ""), cmvn.path),
            delta.number("delta-order", 2),
            delta.number("delta-window", 2, least=1),
            delta.number("truncate", 0, most=limits.MAX_COLUMNS),
            splice.number("left-context", 4),
            splice.number("right-context", 4),
            load_matrix(folder / "final.mat") if splices else None,
        )

    @property
    def reach(self) -> int:
        """How many frames to either side a feature depends on."""
        return self.delta_order * self.delta_window if self.lda is None else max(self.left_context, self.right_context)

    @property
    def contexts(self) -> tuple[int, int]:
        """How many frames to the left, and to the right, a feature depends on."""
        return (self.reach, self.reach) if self.lda is None else (self.left_context, self.right_context)

    def raw_dim(self, dim: int) -> int | None:
        """The width of the raw features of a model of `dim` dimensions, or None if --truncate allows any."""
        if self.lda is not None:
            spliced = sum(self.contexts) + 1
            return self.lda.shape[1] // spliced if spliced > 1 else None  # the matrix may have a column of offsets
        return None if self.truncate else dim // (self.delta_order + 1)

    def as_matrix(self, width: int, cmvn: Array | None = None) -> Array:
        """The affine matrix that gives these features from raw ones of this `width`, spliced by the `contexts`."""
        left, right = self.contexts
        impulses = np.eye((left + right + 1) * width + 1)[:, :-1].reshape(-1, left + right + 1, width)
        *responses, offset = (self(frames, cmvn)[left] for frames in impulses)
        return np.column_stack([(responses - offset).T, offset])

    def __call__(self, raw: Array, cmvn: Array | None) -> Array:
        """Speaker-independent features (T, D) in float32, from `raw` ones (T, d) and CMVN statistics (2, d + 1)."""
        with np.errstate(all="ignore"):  # NaN passes through, to be reported with its utterance
            feats = raw.astype(np.float32)
            if cmvn is not None and self.norm_means:
                feats = self._normalised(feats, cmvn)
            if self.lda is None:
                return add_deltas(feats[:, : self.truncate or None], self.delta_order, self.delta_window)
            spliced = np.concatenate(_shifted(feats, self.left_context, self.right_context), axis=1)
            return transform_features(self.lda, spliced, f"{self.folder / 'final.mat'} (after splice_opts)")

    def _normalised(self, feats: Array, stats: Array) -> Array:
        dim = feats.shape[1]
        if stats.shape not in ((2, dim + 1), (2 if self.norm_vars else 1, dim + 1)):
            raise KaldiEvError(
                f"CMVN statistics of shape {stats.shape} do not fit features of {dim} dimensions; "
                "run steps/compute_cmvn_stats.sh again"
            )
        count = stats[0, dim] if stats[0, dim] >= 1 else np.nan
        mean = stats[0, :dim] / count
        scale = np.ones(dim)
        if self.norm_vars:
            scale = np.maximum(stats[1, :dim] / count - mean**2, 1e-20) ** -0.5
        skipped = np.isin(np.arange(dim), self.skip_dims)
        mean[skipped], scale[skipped] = 0, 1
        return feats * scale.astype(np.float32) - (mean * scale).astype(np.float32)


def cmvn_stats(raw: Array) -> Array:
    """The CMVN statistics (2, d + 1) of `raw` features, as compute-cmvn-stats gives them. Those of parts add up."""
    with np.errstate(all="ignore"):
        wide = raw.astype(np.float64)
        return np.array([[*wide.sum(axis=0), len(wide)], [*(wide**2).sum(axis=0), 0]])


def unnormalised_as(stats: Array, example: Array) -> Array:
    """CMVN `stats` (..., 2, d + 1) with a mean of 0 and a variance of 1 wherever the `example` has those.

    That is how `compute_cmvn_stats.sh --fake` and `--fake-dims` turn normalisation off.
    """
    if example.shape != stats.shape[-2:]:
        return stats
    fake, stats = np.flatnonzero((example[0] == 0) & (example[1] == example[0, -1])), stats.copy()
    stats[..., 0, fake], stats[..., 1, fake] = 0, stats[..., 0, -1:]
    return stats


def _shifted(feats: Array, left: int, right: int) -> list[Array]:
    """The features at each lag from -left to right. The first and last frames stand in beyond the ends."""
    padded = feats[np.clip(np.arange(-left, len(feats) + right), 0, len(feats) - 1)]
    return [padded[lag : lag + len(feats)] for lag in range(left + right + 1)]


def add_deltas(feats: Array, order: int, window: int) -> Array:
    """`feats` with their deltas up to `order` appended to each frame, as add-deltas computes them."""
    lags = np.arange(-window, window + 1)
    taps, parts = np.ones(1), [feats]
    for level in range(1, order + 1):
        taps = np.convolve(taps, lags / (lags @ lags))
        views = _shifted(feats, level * window, level * window)
        parts.append(sum((tap * view for tap, view in zip(taps.tolist(), views, strict=True)), 0 * feats))
    return np.concatenate(parts, axis=1)


def transform_features(matrix: Array, feats: Array, name: object) -> Array:
    """`feats` under a linear or an affine `matrix`, told apart by its width as in transform-feats."""
    if matrix.shape[1] == feats.shape[1]:
        return feats @ matrix.T.astype(feats.dtype)
    if matrix.shape[1] == feats.shape[1] + 1:
        return apply_affine(matrix, feats)
    raise KaldiEvError(f"{name} takes {matrix.shape[1]} dimensions, and the features have {feats.shape[1]}")
