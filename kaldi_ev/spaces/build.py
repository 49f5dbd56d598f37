"""From the training speakers' statistics to an eigenspace."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import IO

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree
from kaldi_ev.options import FITS, PRECISIONS, REFERENCES, SPACES, TrainOptions
from kaldi_ev.spaces import fit_ml, held_out
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.eigenspace import Eigenspace, ModelSpace
from kaldi_ev.spaces.fit_pca import fit_pca, gram_matrices
from kaldi_ev.spaces.kernel import fit_kernel
from kaldi_ev.spaces.references import ReferenceMaker, References, Regressor
from kaldi_ev.spaces.segments import Segments, default_blocks, make_segments, parse_blocks, parse_segments
from kaldi_ev.spaces.stats_store import Scratch, StatsStore
from kaldi_ev.spaces.transforms import fit_transforms
from kaldi_ev.spaces.trust import PieceGradients, PriorLearner
from kaldi_ev.spaces.widening import widening
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SpeakerStats:
    """A speaker's statistics on speaker-independent features, `si`, and from training also `sat`, after the speaker's
    feature transform. `regressions` (2, C, D, D + 1), for the two, save the fit from estimating them.
    `pieces` are what the transform's prior is learnt from."""

    si: Stats
    sat: Stats | None = None
    regressions: Array | None = None
    pieces: PieceGradients | None = None

    def __add__(self, other: SpeakerStats) -> SpeakerStats:
        both = self.sat + other.sat if self.sat and other.sat else None
        return SpeakerStats(self.si + other.si, both, pieces=self.pieces or other.pieces)


@dataclass(frozen=True)
class TrainingModels:
    """What training knows of the Kaldi system. `si_model` takes speaker-independent features; `sat_model` is
    final.mdl. `occupancy` (P) is final.occs, `set_of_pdf` (P) each pdf's phone set, and `static_dim`
    the number of cepstra if the features are those and their deltas."""

    si_model: Gmm
    sat_model: Gmm
    silence_pdfs: Array
    occupancy: Array | None = None
    set_of_pdf: Array | None = None
    static_dim: int | None = None


def check_options(options: TrainOptions, own_models: bool = False) -> None:
    """Refuse what does not go together, before any work is done."""
    kinds = {"space": SPACES, "fit": FITS, "reference": (None, *REFERENCES), "precision": PRECISIONS}
    for name, choices in kinds.items():
        if getattr(options, name) not in choices:
            raise KaldiEvError(f"--{name} is one of {', '.join(filter(None, choices))}")
    if options.space != "linear" and (parse_segments(options.segments) or options.fit != "pca"):
        raise KaldiEvError(f"--segments and --fit=pca-corr or ml need --space=linear, not {options.space}")
    if options.space.startswith("mllr") and (own_models or options.reference not in (None, "mllr")):
        raise KaldiEvError(f"--space={options.space} takes only --reference=mllr; others need linear or kernel")
    if own_models and (options.reference or options.fit == "ml"):
        raise KaldiEvError("--reference-models replaces --reference, and goes with --fit=pca or pca-corr")
    parse_segments(options.segments)


def _fit(
    references: References, segments: Segments, system: TrainingModels, options: TrainOptions, count: int
) -> tuple[Space, float]:
    """The space, of `count` eigenvoices unless `options` say, and the frame discount to use with it."""
    store = references.store
    count = min(options.num_eigenvoices or count, len(store) - 1)
    if options.space == "kernel":
        most, beta = options.kernel_references, options.kernel_beta
        return fit_kernel(references, count, most, beta, options.units or "deviations"), tuning.DISCOUNT
    if options.space != "linear" and references.labels is not None and references.regressions is not None:
        space = fit_transforms(store.gmm, references.labels, references.regressions, options.space[-1], count)
        return space, tuning.DISCOUNT
    units = options.units or ("means" if options.reference == "mllr" else "deviations")
    packed = options.precision != "full"
    if options.fit != "ml":
        measure = "correlation" if options.fit == "pca-corr" else units
        return fit_pca(references, segments, measure, count, packed), tuning.DISCOUNT
    grams = gram_matrices(references, segments, units)
    speech = ~np.isin(np.arange(store.gmm.num_pdfs), system.silence_pdfs)
    choice = held_out.choose(references, segments, grams, count, options.num_eigenvoices is not None, speech)
    fitted = fit_ml.fit_ml(references, segments, grams, choice)
    return fitted.packed() if packed else fitted, choice.discount


def _own_references(
    gmm: Gmm, models: Iterable[tuple[str, Array]], scratch: IO[bytes] | None
) -> tuple[list[str], References]:
    names, store = [], StatsStore(gmm, scratch)
    everyone = np.arange(gmm.num_gaussians)
    for name, means in models:
        names.append(name)
        store.add(Stats(everyone, np.ones(len(everyone)), (means - gmm.means) / gmm.deviations))
    return names, References(store, 0.0)


def build(
    system: TrainingModels,
    speakers: Iterable[tuple[str, SpeakerStats]],
    options: TrainOptions,
    scratch: Scratch = lambda: None,
    models: Iterable[tuple[str, Array]] | None = None,
) -> Eigenspace:
    """`scratch` opens a file to keep statistics in. `models` are the user's own references' means (G, D)."""
    check_options(options, models is not None)
    gmm = system.si_model
    blocks = parse_blocks(options.feature_blocks, gmm.dim) if options.feature_blocks else None
    blocks = default_blocks(gmm.dim, system.static_dim) if blocks is None else blocks
    segments = make_segments(gmm, parse_segments(options.segments), system.set_of_pdf, blocks)
    tree = Tree.build(gmm, options.tree_depth)
    regressors = (Regressor(model, options.regression_classes) for model in (gmm, system.sat_model))
    si, sat = (ReferenceMaker(regressor, tree, options, scratch) for regressor in regressors)
    names: list[str] = []
    learner = PriorLearner()
    for name, stats in speakers:
        if stats.si.total < 1:
            log.warning("training speaker '%s' has no aligned speech, and is left out", name)
            continue
        if stats.pieces and options.learn_priors and models is None:
            learner.add(len(names), stats.pieces)
        names.append(name)
        given = (None, None) if stats.regressions is None else stats.regressions
        si.add(stats.si, given[0])
        if stats.sat:
            sat.add(stats.sat, given[1])
    complete = len(sat.store) == len(names) > 1 and options.space != "kernel"
    own = None if models is None else _own_references(gmm, models, scratch())
    names = own[0] if own else names
    if len(names) < 2:
        raise KaldiEvError(f"an eigenspace needs two reference speakers or more, and there are {len(names)}")
    log.info("fitting the speaker-independent space to %d speakers", len(names))
    space, discount = _fit(own[1] if own else si.references(), segments, system, options, tuning.NUM_EIGENVOICES)
    found = space.eigenvalues.shape[1]
    if found < (options.num_eigenvoices or 0):
        log.warning("%d eigenvoices were asked for, and the speakers allow %d", options.num_eigenvoices, found)
    if complete:
        log.info("fitting the space of transformed speakers")
    second = _fit(sat.references(), segments, system, options, tuning.SAT_EIGENVOICES)[0] if complete else None

    occupancy = np.bincount(gmm.pdf_of, si.store.occupancy)
    if system.occupancy is not None:
        occupancy = np.maximum(occupancy, system.occupancy)
    by_gaussian = occupancy[gmm.pdf_of] * gmm.weights
    spaces = [ModelSpace(gmm, space, None), ModelSpace(system.sat_model, second, None)]
    if options.space == "linear":  # the transform spaces must not grow with the model
        log.info("widening the variances")
        spaces[0] = replace(spaces[0], widening=widening(si.store, by_gaussian))
        spaces[1] = replace(spaces[1], widening=widening(sat.store, by_gaussian))
    log.info("learning how far to trust the space")
    is_speech = ~np.isin(gmm.pdf_of, system.silence_pdfs)
    learnt_discount, prior = learner.learn(space, system.sat_model, by_gaussian * is_speech + 1e-6)
    if learnt_discount and options.fit != "ml":  # that fit chooses its own
        discount = learnt_discount
    return Eigenspace(
        spaces[0], spaces[1], tree, occupancy, system.silence_pdfs, names, discount, asdict(options), prior
    )
