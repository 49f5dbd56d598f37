"""Training from start to end: the speakers' statistics go in, and an eigenspace comes out."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.probe import Probe
from kaldi_ev.model.tree import Tree
from kaldi_ev.options import FITS, PRECISIONS, REFERENCES, SPACES, TrainOptions
from kaldi_ev.spaces import fit_ml, held_out
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.eigenspace import Eigenspace, ModelSpace
from kaldi_ev.spaces.fit_pca import fit_pca, gram_matrices
from kaldi_ev.spaces.kernel import fit_kernel
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.references import ReferenceMaker, References, Regressor
from kaldi_ev.spaces.segments import Segments, default_blocks, make_segments, parse_blocks, parse_segments
from kaldi_ev.spaces.stats_store import Scratch, StatsStore
from kaldi_ev.spaces.tied import fit_tied
from kaldi_ev.spaces.transforms import fit_transforms
from kaldi_ev.spaces.trust import PieceGradients, PriorLearner
from kaldi_ev.spaces.widening import widening
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.stats.moments import Stats
from kaldi_ev.stats.passages import Passage
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
Speakers = Iterable[tuple[str, "SpeakerStats"]]
NamedMeans = Iterable[tuple[str, Array]]


@dataclass(frozen=True)
class SpeakerStats:
    """All that training needs from one speaker. Two parts of a speaker's speech can be added.

    `si` has the statistics of the speaker-independent features. `sat`, if present, has those after the speaker's
    feature transform. `regressions` (2, C, D, D + 1) are the speaker's MLLR matrices minus the identity, for si and for
    sat, which save the fit from estimating them. `pieces` are what the transform's prior is learnt from, and
    `excerpts` of some utterances what the PLDA is. `probe` shows how the features were made. The `passage` is what
    speakers are simulated from.

    A sum drops the `regressions`, and keeps the last four of only one part.
    """

    si: Stats
    sat: Stats | None = None
    regressions: Array | None = None
    pieces: PieceGradients | None = None
    excerpts: tuple[Excerpt, ...] = ()
    probe: Probe | None = None
    passage: Passage | None = None

    def __add__(self, other: SpeakerStats) -> SpeakerStats:
        sat = self.sat + other.sat if self.sat and other.sat else None
        of_one = self.pieces or other.pieces, self.excerpts or other.excerpts, self.probe or other.probe
        return SpeakerStats(self.si + other.si, sat, None, *of_one, self.passage or other.passage)


@dataclass(frozen=True)
class TrainingModels:
    """The models of the Kaldi system that a space is trained for, and what else training knows of that system.

    `si_model` takes speaker-independent features, and `sat_model` is final.mdl. `occupancy` (P) is final.occs, and
    `set_of_pdf` (P) is each pdf's phone set. `static_dim` is the number of cepstra, if the features are those and their
    deltas.
    """

    si_model: Gmm
    sat_model: Gmm
    silence_pdfs: Array
    occupancy: Array | None = None
    set_of_pdf: Array | None = None
    static_dim: int | None = None


def check_options(options: TrainOptions, own_models: bool = False) -> None:
    """Raise KaldiEvError for training options that do not go together. `own_models` is for --reference-models."""
    kinds = {"space": (None, *SPACES), "fit": FITS, "reference": (None, *REFERENCES), "precision": PRECISIONS}
    for name, choices in kinds.items():
        if getattr(options, name) not in choices:
            raise KaldiEvError(f"--{name} is one of {', '.join(filter(None, choices))}")
    space = options.kind_of_space()
    if space == "tied" and not options.can_tie(own_models):
        raise KaldiEvError(
            "--space=tied takes no --segments, --fit, --precision, --reference or --reference-models; "
            "those need --space=linear"
        )
    if space != "linear" and (parse_segments(options.segments) or options.fit != "pca"):
        raise KaldiEvError(f"--segments and --fit=pca-corr or ml need --space=linear, not {space}")
    if space.startswith("mllr") and (own_models or options.reference not in (None, "mllr")):
        raise KaldiEvError(f"--space={space} takes only --reference=mllr; others need linear or kernel")
    if own_models and (options.reference or options.fit == "ml"):
        raise KaldiEvError("--reference-models replaces --reference, and goes with --fit=pca or pca-corr")
    parse_segments(options.segments)


def _fit(
    references: References, segments: Segments, system: TrainingModels, options: TrainOptions, count: int
) -> tuple[Space, float]:
    """Fit a space of `count` eigenvoices, unless `options` give a number. Returns it with its frame discount."""
    store = references.store
    count = min(options.num_eigenvoices or count, len(store) - 1)
    if options.space == "kernel":
        most, beta = options.kernel_references, options.kernel_beta
        return fit_kernel(references, count, most, beta, options.units or "deviations"), tuning.DISCOUNT
    if options.space == "tied":
        return fit_tied(references, segments, options.units or "deviations", count), tuning.DISCOUNT
    if options.space != "linear" and references.labels is not None and references.regressions is not None:
        approach = options.kind_of_space().removeprefix("mllr-")
        return fit_transforms(store.gmm, references.labels, references.regressions, approach, count), tuning.DISCOUNT
    units = options.units or ("means" if options.reference == "mllr" else "deviations")
    packed = options.precision != "full"
    if options.fit != "ml":
        measure = "correlation" if options.fit == "pca-corr" else units
        return fit_pca(references, segments, measure, count, packed), tuning.DISCOUNT
    grams = gram_matrices(references, segments, units)
    speech = ~np.isin(np.arange(store.gmm.num_pdfs), system.silence_pdfs)
    choice = held_out.choose(references, segments, grams, count, options.num_eigenvoices is not None, speech)
    space = fit_ml.fit_ml(references, segments, grams, choice)
    return replace(space, basis=PackedBasis.of(space.basis)) if packed else space, choice.discount


def _segments(system: TrainingModels, options: TrainOptions) -> Segments:
    """The segments that --segments and --feature-blocks describe."""
    gmm, named = system.si_model, options.feature_blocks
    blocks = parse_blocks(named, gmm.dim) if named else default_blocks(gmm.dim, system.static_dim)
    return make_segments(gmm, parse_segments(options.segments), system.set_of_pdf, blocks)


def _collect(speakers: Speakers, si: ReferenceMaker, sat: ReferenceMaker, learner: PriorLearner | None) -> list[str]:
    """Hand each speaker's statistics to `si`, `sat` and any `learner`. Returns the names of those with speech."""
    names: list[str] = []
    for name, stats in speakers:
        if stats.si.total < 1:
            log.warning("training speaker '%s' has no aligned speech, and is left out", name)
            continue
        if stats.pieces and learner:
            learner.add(len(names), stats.pieces)
        names.append(name)
        si_regression, sat_regression = (None, None) if stats.regressions is None else stats.regressions
        si.add(stats.si, si_regression)
        if stats.sat:
            sat.add(stats.sat, sat_regression)
    return names


def _own_references(gmm: Gmm, reference_means: NamedMeans, scratch: Scratch) -> tuple[list[str], References]:
    """The names and the references for --reference-models, whose means are taken as they are."""
    names, store = [], StatsStore(gmm, scratch())
    everyone = np.arange(gmm.num_gaussians)
    for name, means in reference_means:
        names.append(name)
        store.add(Stats(everyone, np.ones(len(everyone)), (means - gmm.means) / gmm.deviations))
    return names, References(store, 0.0)


def build(
    system: TrainingModels,
    speakers: Speakers,
    options: TrainOptions,
    scratch: Scratch = lambda: None,
    reference_means: NamedMeans | None = None,
) -> Eigenspace:
    """Train an eigenspace for the Kaldi `system` from the `speakers`' names and statistics, which are read once.

    `scratch` opens a file to keep statistics in. `reference_means` (G, D) replace the `speakers` in the si space.
    """
    check_options(options, reference_means is not None)
    si_model, sat_model = system.si_model, system.sat_model
    options = replace(options, space=options.kind_of_space(si_model.num_gaussians, reference_means is not None))
    segments, tree = _segments(system, options), Tree.build(si_model, options.tree_depth)

    # 1. Make a reference speaker of each training speaker, unless the user gave the references.
    regressors = (Regressor(gmm, options.regression_classes) for gmm in (si_model, sat_model))
    si, sat = (ReferenceMaker(regressor, tree, options, scratch) for regressor in regressors)
    learner = PriorLearner()
    names = _collect(speakers, si, sat, learner if options.learn_priors and reference_means is None else None)
    if reference_means is None:
        references = si.references()
    else:
        names, references = _own_references(si_model, reference_means, scratch)
    if len(names) < 2:
        raise KaldiEvError(f"an eigenspace needs two reference speakers or more, and there are {len(names)}")

    # 2. Fit the si space, and the sat space if every training speaker has sat statistics.
    log.info("fitting the speaker-independent space to %d speakers", len(names))
    si_space, discount = _fit(references, segments, system, options, tuning.NUM_EIGENVOICES)
    if (found := si_space.eigenvalues.shape[1]) < (options.num_eigenvoices or 0):
        log.warning("%d eigenvoices were asked for, and the speakers allow %d", options.num_eigenvoices, found)
    sat_space = None
    if len(sat.store) == len(si.store) > 1 and options.space != "kernel":
        log.info("fitting the space of transformed speakers")
        sat_space, _ = _fit(sat.references(), segments, system, options, tuning.SAT_EIGENVOICES)

    # 3. Count each pdf's training frames, and widen the variances for speakers who were not among them.
    occupancy = np.bincount(si_model.pdf_of, si.store.occupancy)
    if system.occupancy is not None:
        occupancy = np.maximum(occupancy, system.occupancy)
    by_gaussian = occupancy[si_model.pdf_of] * si_model.weights
    si_widening = sat_widening = None
    if options.space in ("tied", "linear"):  # the transform spaces must not grow with the model
        log.info("widening the variances")
        si_widening, sat_widening = widening(si.store, by_gaussian), widening(sat.store, by_gaussian)

    # 4. Learn the frame discount and the transform's prior.
    log.info("learning how far to trust the space")
    is_speech = ~np.isin(si_model.pdf_of, system.silence_pdfs)
    learnt_discount, prior = learner.learn(si_space, sat_model, by_gaussian * is_speech + 1e-6)
    if learnt_discount and options.fit != "ml":  # that fit chooses its own
        discount = learnt_discount

    spaces = ModelSpace(si_model, si_space, si_widening), ModelSpace(sat_model, sat_space, sat_widening)
    eigenspace = Eigenspace(*spaces, tree, occupancy, system.silence_pdfs, names, discount, asdict(options), prior)
    return eigenspace.rounded() if options.space == "tied" else eigenspace  # what goes with a small space is small too
