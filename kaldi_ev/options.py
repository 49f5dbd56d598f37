"""The settings of training and adaptation, with their defaults. Light enough for `--help` to import."""

from __future__ import annotations

from dataclasses import dataclass

SPACES = ("linear", "kernel", "mllr-a", "mllr-b", "mllr-c")
REFERENCES = ("mllr+map", "map", "smap", "mllr", "ml")
FITS = ("pca", "pca-corr", "ml")
UPDATE_TYPES = ("full", "diag", "offset", "none")
DEFAULT_EIGENVOICES = 50
DEFAULT_DISCOUNT = 0.3


@dataclass(frozen=True)
class TrainOptions:
    """None leaves the choice to training. docs/commands.md describes each."""

    space: str = "linear"
    reference: str | None = None
    fit: str = "pca"
    segments: str = ""
    feature_blocks: str = ""
    num_eigenvoices: int | None = None
    tau: float = 10.0
    units: str | None = None
    regression_classes: int = 1
    tree_depth: int = 6
    kernel_beta: float | None = None
    kernel_references: int = 32


@dataclass(frozen=True)
class AdaptOptions:
    """None leaves the choice to the method or the eigenspace. docs/commands.md describes each."""

    method: str = "auto"
    tau: float = 10.0
    structural_tau: float = 500.0
    prior: bool = True
    discount: float | None = None
    num_iters: int | None = None
    silence_weight: float = 0.01
    mllr_threshold: float = 1000.0
    sev_threshold: float = 60.0
    sev_trigger: float = 1000.0
    fmllr_update_type: str = "full"
    fmllr_min_count: float = 500.0


@dataclass(frozen=True)
class Pruning:
    acwt: float
    beam: float
    max_active: int


@dataclass(frozen=True)
class SearchOptions:
    """Named as in steps/decode_fmllr.sh, and with its defaults."""

    acwt: float = 0.083333
    beam: float = 13.0
    max_active: int = 7000
    first_beam: float = 10.0
    first_max_active: int = 2000

    @property
    def first(self) -> Pruning:
        return Pruning(self.acwt, self.first_beam, self.first_max_active)

    @property
    def final(self) -> Pruning:
        return Pruning(self.acwt, self.beam, self.max_active)
