"""Every option that more than one command or script takes, declared once.

A field's name, default, kind and help become `--name` in the commands and in the steps. An option of a single
command is declared in that command. A class that derives from several of these has all their options.
"""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from kaldi_ev import tuning

T = TypeVar("T")
SPACES = ("tied", "linear", "kernel", "mllr-a", "mllr-b", "mllr-c")
REFERENCES = ("mllr+map", "map", "smap", "mllr", "ml")
FITS = ("pca", "pca-corr", "ml")
PRECISIONS = ("4-bit", "full")


class Between(NamedTuple):
    """The range of a numeric option, ends included. If both ends are integers, only integers are allowed."""

    least: float
    most: float


Kind = Between | tuple[str, ...] | type  # a range, the choices, or one of bool, str and Path
NOT_NEGATIVE, POSITIVE, SHARE = Between(0.0, 1e12), Between(1e-6, 1e6), Between(0.0, 1.0)
COUNT, STATES, STAGE = Between(1, 1_000_000), Between(2, 2**31 - 1), Between(-1_000_000, 1_000_000)
IGNORED = "It has no effect here."  # the help of an option that only Kaldi's script has a use for
PASSED_ON = "See Kaldi's script, whose own default holds."


class Option(NamedTuple):
    """One declared option: its field name, default value, kind of value, and line of --help."""

    name: str
    default: Any
    kind: Kind
    help: str


def option(default: Any, kind: Kind, text: str) -> Any:
    """Declare an option, as a dataclass field with its default, its kind of value and its help `text`.

    A default of None leaves the choice to the code, and `text` then says what it chooses.
    """
    return field(default=default, metadata={"kind": kind, "help": text})


def declared(group: type) -> list[Option]:
    """The options that one of the dataclasses below declares, in order."""
    return [Option(f.name, f.default, f.metadata["kind"], f.metadata["help"]) for f in fields(group)]


def part(group: type[T], options: object) -> T:
    """The options of one `group`, out of `options` whose class derives from it."""
    return group(**{each.name: getattr(options, each.name) for each in declared(group)})


def changed(options: Any) -> dict[str, Any]:
    """Those of the `options` that are not at their defaults, by name."""
    return {
        each.name: value for each in declared(type(options)) if (value := getattr(options, each.name)) != each.default
    }


def dashed(name: str) -> str:
    """The name of a field or a shell variable, with dashes for underscores. No leading -- is added."""
    return name.replace("_", "-")


def in_shell(value: object) -> str:
    """A value as the text that a shell variable would hold: true or false, a number, a string, or empty for others."""
    return str(value).lower() if isinstance(value, bool) else str(value) if isinstance(value, str | int | float) else ""


@dataclass(frozen=True)
class JobOptions:
    """Options of any job that works through utterances."""

    max_skipped: float = option(
        0.2,
        SHARE,
        "Fail if more than this share of the utterances is skipped. "
        "Kaldi's scripts, after --replace, have no limit unless you give one.",
    )
    num_threads: int = option(1, Between(1, 256), "The number of threads in each job.")


@dataclass(frozen=True)
class TrainOptions:
    """How an eigenspace is built. These options are stored in final.ev."""

    space: str | None = option(
        None,
        SPACES,
        "The kind of eigenspace.  "
        f"[default: linear, or tied from {tuning.LARGE_MODEL_GAUSSIANS:,} Gaussians if the other options allow it]",
    )
    reference: str | None = option(
        None, REFERENCES, "How each training speaker's own means are estimated.  [default: mllr+map]"
    )
    fit: str = option(
        "pca", FITS, "How the eigenvoices are found: by PCA of covariances, by PCA of correlations, or by EM."
    )
    segments: str = option(
        "",
        str,
        "Give parts of the model eigenvoices of their own. Name mixture:N, phone:N or feature, or several with commas.",
    )
    feature_blocks: str = option(
        "", str, "The groups of dimensions for --segments=feature, such as 0,13,26:1-12:14-25,27-38."
    )
    num_eigenvoices: int | None = option(
        None,
        COUNT,
        "The most eigenvoices to keep. S training speakers give at most S - 1.  "
        f"[default: {tuning.NUM_EIGENVOICES}, and {tuning.SAT_EIGENVOICES} for transformed features]",
    )
    precision: str = option("4-bit", PRECISIONS, "How exactly a linear space is stored. With full, it is far larger.")
    tau: float = option(10.0, NOT_NEGATIVE, "How many frames the prior is worth in each training speaker's MAP.")
    units: str | None = option(
        None,
        ("deviations", "means"),
        "Whether PCA measures distances in standard deviations, or in the means' own units.  "
        "[default: deviations, or means with --reference=mllr]",
    )
    regression_classes: int = option(1, Between(1, 256), "The number of classes in each training speaker's MLLR.")
    tree_depth: int = option(6, Between(0, 12), "The depth of the tree of Gaussians that smap, smllr and sev use.")
    kernel_beta: float | None = option(
        None, Between(1e-5, 10.0), "The beta of the kernel exp(-beta |x - y|^2).  [default: chosen from the data]"
    )
    kernel_references: int | None = option(
        None, Between(2, 10_000), "Merge a kernel space's speakers until at most this many are left.  [default: all]"
    )
    reference_iters: int = option(1, Between(1, 100), "The most EM iterations for each training speaker's means.")
    learn_priors: bool = option(True, bool, "Learn from the training speakers how strong the priors should be.")
    learn_speakers: bool = option(True, bool, "Learn how a speaker's utterances vary, which finding speakers needs.")
    simulate: bool = option(True, bool, "Learn what other rooms, noises and microphones do, from simulated speakers.")

    @property
    def simulates(self) -> bool:
        """Whether speakers are to be simulated. Only a linear or a tied space takes environments."""
        return self.simulate and self.space in (None, "linear", "tied")

    def can_tie(self, own_models: bool = False) -> bool:
        """Whether the other options suit a tied space. `own_models` says that --reference-models is given."""
        is_usual = self.fit == "pca" and self.precision == "4-bit" and self.reference in (None, "mllr+map")
        return is_usual and not self.segments and not own_models

    def kind_of_space(self, gaussians: int = 0, own_models: bool = False) -> str:
        """The value of --space, or its default for these options and a model of so many `gaussians`."""
        is_large = gaussians >= tuning.LARGE_MODEL_GAUSSIANS
        return self.space or ("tied" if is_large and self.can_tie(own_models) else "linear")


@dataclass(frozen=True)
class AudioOptions:
    """Kaldi's config files for the features of training, where the system does not record them."""

    mfcc_config: Path | None = option(None, Path, "The mfcc.conf of training.  [default: as recorded]")
    fbank_config: Path | None = option(None, Path, "The fbank.conf of training, for a model of filter banks.")
    pitch_config: Path | None = option(
        None, Path, "The pitch.conf of training, for a model with pitch, with any options of its post-processing."
    )


@dataclass(frozen=True)
class SpaceOptions(AudioOptions, TrainOptions):
    """With the files that training may take besides the usual directories. Those are not stored in final.ev."""

    reference_models: str | None = option(
        None, str, "An rspecifier of your own models of the training speakers, to use in place of --reference."
    )
    phone_sets: Path | None = option(
        None, Path, "A file with a set of phones on each line, for --segments=phone.  [default: the lang directory's]"
    )


# Those of TrainOptions that act on each speaker's statistics, and not only on the fit.
PER_SPEAKER_OPTIONS = ("regression_classes", "reference_iters", "reference", "simulate", "space", "tau", "tree_depth")


@dataclass(frozen=True)
class SpaceJobOptions:
    """Options of an aligning or training script that has to build an eigenspace on its way."""

    max_speakers: int = option(
        1000, Between(2, 10**9), "If this step builds a final.ev, it uses at most this many speakers, evenly spread."
    )
    space_opts: str = option("", str, "Options of 'kaldi-ev train', for a final.ev that this step builds.")


@dataclass(frozen=True)
class AdaptOptions:
    """The adaptation method, and the settings of all the methods."""

    method: str = option("auto", str, "The adaptation method, or several joined by +, as in ev+map.")
    silence_weight: float = option(0.01, SHARE, "How much a frame of silence counts, where one of speech counts 1.")
    tau: float = option(10.0, NOT_NEGATIVE, "How many frames the prior of the method map is worth.")
    structural_tau: float = option(500.0, NOT_NEGATIVE, "How many frames the prior is worth at each level of smap.")
    prior: bool = option(True, bool, "Put a prior on the eigenvoice weights. With false, they are maximum likelihood.")
    discount: float | None = option(
        None, POSITIVE, "How much a frame counts against the prior on the weights.  [default: the value in final.ev]"
    )
    num_iters: int | None = option(
        None, Between(1, 100), "The number of EM iterations.  [default: 1 to 3, by the method and the posteriors]"
    )
    mllr_threshold: float = option(1000.0, NOT_NEGATIVE, "The frames that mllr and smllr need for a regression.")
    sev_threshold: float = option(60.0, NOT_NEGATIVE, "The frames that a node of the tree needs in sev.")
    sev_trigger: float = option(1000.0, NOT_NEGATIVE, "With fewer frames than this, sev uses only the tree's root.")
    cross_validate: bool | None = option(
        None,
        bool,
        "Refine each utterance's means by MAP on its speaker's other utterances.  "
        "[default: true for auto without transcripts]",
    )
    variance_blend: float = option(
        tuning.VARIANCE_BLEND, SHARE, "On a SAT system, how far auto moves final.mdl's variances to final.alimdl's."
    )
    origin_weight: bool = option(False, bool, "Let ev and sev also estimate a weight for the space's centre.")
    robust_weight: str = option(
        "held-out",
        ("held-out", "joint"),
        "How robust-ev finds the unadapted model's share: from held-out pdfs, or together with the weights. "
        "A kernel space always uses joint.",
    )
    rsw_weights: str = option(
        "convex", ("convex", "free"), "With convex, the weights of rsw sum to 1, and none is negative."
    )
    kernel_normalise: bool = option(True, bool, "In a kernel space, scale a speaker to the length that real ones have.")
    fmllr_update_type: str = option(
        "full", ("full", "diag", "offset", "none"), "The form of the feature transform. With none, auto does not adapt."
    )
    fmllr_min_count: float = option(500.0, NOT_NEGATIVE, "The frames that plain fmllr needs. auto needs no minimum.")

    @property
    def method_to_run(self) -> str:
        """The `method`; or si, if that is auto and the update type is none, which is how Kaldi turns adaptation off."""
        return "si" if self.method == "auto" and self.fmllr_update_type == "none" else self.method


@dataclass(frozen=True)
class UnitOptions:
    """Which speech an estimate is from."""

    per_utt: bool = option(False, bool, "Adapt to each utterance alone. The cepstral mean is still the speaker's.")
    incremental: bool = option(
        False, bool, "Adapt each utterance on its speaker's earlier ones. The cepstral mean is still the speaker's."
    )


@dataclass(frozen=True)
class ModeOptions(UnitOptions):
    """Which speech an estimate is from, and whether there is a first pass."""

    one_pass: bool = option(False, bool, "Adapt without a first pass, from the Gaussians that lie near each frame.")


@dataclass(frozen=True)
class SpeakerOptions:
    """Where the speakers come from."""

    find_speakers: bool = option(False, bool, "Group the utterances into speakers by their sound, and not by utt2spk.")


@dataclass(frozen=True)
class ProfileOptions:
    """The profiles that a decode of a data directory starts from."""

    profiles: Path | None = option(None, Path, "A folder of profiles from 'kaldi-ev enrol'. They are not changed.")
    profile_only: bool = option(
        False, bool, "Search once with the profile and its cepstral mean, and learn nothing from the new speech."
    )


@dataclass(frozen=True)
class TableOptions:
    """Options of the commands that read features and posteriors from Kaldi's tables."""

    spk2utt: str | None = option(
        None, str, "An rspecifier of each speaker's utterances. Without it, each utterance is a speaker."
    )
    input: str = option(
        "post", ("post", "ali", "gpost"), "Whether POST_RSPECIFIER has posteriors, alignments or Gaussian posteriors."
    )
    silence_phones: str | None = option(None, str, "The phone-ids that --silence-weight applies to, joined by colons.")
    silence_weight: float | None = option(None, SHARE, "How much a frame of those phones counts. Give both or neither.")


@dataclass(frozen=True)
class SearchOptions:
    """The decoder's options for both passes, with the names and defaults of steps/decode_fmllr.sh."""

    acwt: float = option(0.083333, POSITIVE, "The acoustic weight, which is one over the LM weight.")
    beam: float = option(13.0, POSITIVE, "The beam of the main pass.")
    max_active: int = option(7000, STATES, "The most active states in the main pass.")
    first_beam: float = option(10.0, POSITIVE, "The beam of the first pass.")
    first_max_active: int = option(2000, STATES, "The most active states in the first pass.")


@dataclass(frozen=True)
class PassOptions:
    """What the passes of a decode may save."""

    quick_first_pass: bool = option(
        True, bool, "With auto, adapt the first pass too. With eigenvoices it then gets only 0.3 of --first-max-active."
    )
    fast: bool = option(
        False,
        bool,
        "Narrow the search, and do not adapt again. That is much quicker, but can give up most of the gain over fMLLR.",
    )
    shortlist: bool | None = option(
        None,
        bool,
        "On a large model, score each frame's unlikely pdfs only roughly.  "
        "[default: in the first pass, and with --fast in both]",
    )


@dataclass(frozen=True)
class LatticeOptions:
    """Options of a decode that only a decoder with lattices has a use for."""

    lattice_beam: float = option(6.0, POSITIVE, "The lattice beam of the main pass.")
    first_lattice_beam: float = option(6.0, POSITIVE, "The lattice beam of the first pass.")
    reestimate: bool | None = option(
        None,
        bool,
        "Adapt again from the main pass's lattices, and rescore them.  "
        "[default: true for auto, but false with --fast, --one-pass or --incremental]",
    )


@dataclass(frozen=True)
class DecodeOptions(PassOptions, SearchOptions, ModeOptions, AdaptOptions):
    """The options of a decode that every decoder has."""


@dataclass(frozen=True)
class PlanOptions(LatticeOptions, DecodeOptions):
    """All that the plan of a decode depends on."""


@dataclass(frozen=True)
class SpaceStepOptions(JobOptions, SpeakerOptions, SpaceJobOptions):
    """Options of a step that may have to build a space."""


@dataclass(frozen=True)
class EstimatingOptions(SpaceStepOptions, AdaptOptions):
    """Options of a step that estimates transforms from alignments."""


@dataclass(frozen=True)
class RunnerOptions:
    """How a step runs its jobs."""

    cmd: str = option("run.pl", str, "The job runner, such as run.pl or queue.pl.")
