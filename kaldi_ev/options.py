"""Every option that more than one command or script takes, declared once.

A field's name, default, kind and help become `--name` in the commands and in the recipe scripts. An option
of a single command is declared in that command. Nothing here may import NumPy: the scripts ask for these often.
"""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_ev import tuning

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
COUNT, STATES = Between(1, 1_000_000), Between(2, 2**31 - 1)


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


def dashed(name: str) -> str:
    """The name of a field or a shell variable, with dashes for underscores. No leading -- is added."""
    return name.replace("_", "-")


def in_shell(value: object) -> str:
    """A value as the text that a shell variable would hold: true or false, a number, a string, or empty for others."""
    return str(value).lower() if isinstance(value, bool) else str(value) if isinstance(value, str | int | float) else ""


@dataclass(frozen=True)
class JobOptions:
    """Options of any job that works through utterances."""

    max_skipped: float = option(0.2, SHARE, "Fail if a larger share of all the utterances is skipped.")
    num_threads: int = option(1, Between(1, 256), "Threads for each job.")


@dataclass(frozen=True)
class TrainOptions:
    """How an eigenspace is built. These options are stored in final.ev."""

    space: str | None = option(None, SPACES, "The kind of eigenspace.  [default: linear; tied for a large model]")
    reference: str | None = option(None, REFERENCES, "How reference speakers are made.  [default: mllr+map]")
    fit: str = option("pca", FITS, "PCA of covariances or correlations, or EM.")
    segments: str = option("", str, "Any of mixture:N, phone:N and feature, joined by commas.")
    feature_blocks: str = option("", str, "Blocks of dimensions for feature, such as 0,13,26:1-12:14-25,27-38.")
    num_eigenvoices: int | None = option(
        None,
        COUNT,
        f"K.  [default: {tuning.NUM_EIGENVOICES}, and {tuning.SAT_EIGENVOICES} in the second space, or fewer]",
    )
    precision: str = option("4-bit", PRECISIONS, "Of a linear space's eigenvoices, which are most of final.ev.")
    tau: float = option(10.0, NOT_NEGATIVE, "MAP's prior count for the references, in frames.")
    units: str | None = option(None, ("deviations", "means"), "Of PCA.  [default: means for --reference=mllr alone]")
    regression_classes: int = option(1, Between(1, 256), "Classes of the references' MLLR.")
    tree_depth: int = option(6, Between(0, 12), "Levels of the Gaussian tree below its root.")
    kernel_beta: float | None = option(None, Between(1e-5, 10.0), "Of exp(-beta |x - y|^2).  [default: from the data]")
    kernel_references: int | None = option(
        None, Between(2, 10_000), "Most references that a kernel space keeps.  [default: all]"
    )
    reference_iters: int = option(1, Between(1, 100), "Most EM iterations for each reference speaker.")
    learn_priors: bool = option(True, bool, "Learn the discount and the transform's prior from held-out speakers.")
    learn_speakers: bool = option(True, bool, "Learn how a speaker's utterances vary, which finding speakers needs.")

    def can_tie(self, own_models: bool = False) -> bool:
        """Whether the other options suit a tied space. `own_models` says that --reference-models is given."""
        is_usual = self.fit == "pca" and self.precision == "4-bit" and self.reference in (None, "mllr+map")
        return is_usual and not self.segments and not own_models

    def kind_of_space(self, gaussians: int = 0, own_models: bool = False) -> str:
        """The value of --space, or its default for these options and a model of so many `gaussians`."""
        is_large = gaussians >= tuning.LARGE_MODEL_GAUSSIANS
        return self.space or ("tied" if is_large and self.can_tie(own_models) else "linear")


@dataclass(frozen=True)
class TrainInputs:
    """Files that training may take besides the usual directories. They are not stored in final.ev."""

    reference_models: str | None = option(
        None, str, "Rspecifier of your own reference models, in place of --reference."
    )
    phone_sets: Path | None = option(
        None, Path, "Phone sets, one a line, for phone:N.  [default: the lang directory's]"
    )


# Those of TrainOptions that act on each speaker's statistics, and not only on the fit.
PER_SPEAKER_OPTIONS = ("regression_classes", "reference_iters", "reference", "space", "tau", "tree_depth")


@dataclass(frozen=True)
class SpaceJobOptions:
    """Options of an aligning or training script that has to build an eigenspace on its way."""

    max_speakers: int = option(
        1000, Between(2, 10**9), "A space that this step builds is from at most so many speakers, evenly spread."
    )
    space_opts: str = option("", str, "Options of 'kaldi-ev train' for that space.")


@dataclass(frozen=True)
class AdaptOptions:
    """The adaptation method, and the settings of all the methods."""

    method: str = option("auto", str, "A method, or a chain of them joined by +.")
    silence_weight: float = option(0.01, SHARE, "What a frame of silence counts for.")
    tau: float = option(10.0, NOT_NEGATIVE, "MAP's prior count, in frames.")
    structural_tau: float = option(500.0, NOT_NEGATIVE, "The prior count of each level of smap, in frames.")
    prior: bool = option(True, bool, "false gives the papers' plain maximum likelihood.")
    discount: float | None = option(
        None, POSITIVE, "What a frame counts for against the eigenvalue prior.  [default: from final.ev]"
    )
    num_iters: int | None = option(
        None,
        Between(1, 100),
        "EM iterations.  [default: auto 3, eigenvoices 2, others 1; 1 on lattices' posteriors; auto 2 to align]",
    )
    mllr_threshold: float = option(1000.0, NOT_NEGATIVE, "Frames that a regression needs.")
    sev_threshold: float = option(60.0, NOT_NEGATIVE, "Frames that a node of sev needs.")
    sev_trigger: float = option(1000.0, NOT_NEGATIVE, "Frames in all before sev leaves the root.")
    cross_validate: bool | None = option(
        None, bool, "Then give each utterance MAP from its speaker's other utterances.  [default: with auto]"
    )
    variance_blend: float = option(
        tuning.VARIANCE_BLEND, SHARE, "On a SAT system, how far auto moves final.mdl's variances to final.alimdl's."
    )
    origin_weight: bool = option(False, bool, "ev and sev also estimate a weight for the space's origin.")
    robust_weight: str = option(
        "held-out", ("held-out", "joint"), "How robust-ev finds the unadapted model's share. In a kernel space, joint."
    )
    rsw_weights: str = option("convex", ("convex", "free"), "convex: none is negative, and they sum to 1.")
    kernel_normalise: bool = option(True, bool, "Give a kernel speaker the length that real ones have.")
    fmllr_update_type: str = option("full", ("full", "diag", "offset", "none"), "Form of the transform.")
    fmllr_min_count: float = option(500.0, NOT_NEGATIVE, "Frames that plain fmllr needs.")


@dataclass(frozen=True)
class ModeOptions:
    """Which speech an estimate is from, and whether there is a first pass."""

    per_utt: bool = option(False, bool, "Adapt to each utterance alone.")
    one_pass: bool = option(False, bool, "Take posteriors from the Gaussians alone, with no first pass.")
    incremental: bool = option(False, bool, "Give each utterance what its speaker's earlier ones gave.")


@dataclass(frozen=True)
class SpeakerOptions:
    """Where the speakers come from."""

    find_speakers: bool = option(False, bool, "Group the utterances into speakers by sound, and not by utt2spk.")


@dataclass(frozen=True)
class TableOptions:
    """Options of the commands that read features and posteriors from Kaldi's tables."""

    spk2utt: str | None = option(
        None, str, "Rspecifier of speakers' utterances. Without it, each utterance is a speaker."
    )
    input: str = option("post", ("post", "ali", "gpost"), "What the table of posteriors holds.")
    silence_phones: str | None = option(None, str, "Colon-separated phones that --silence-weight applies to.")
    silence_weight: float | None = option(None, SHARE, "What a frame of those phones counts for.")


@dataclass(frozen=True)
class SearchOptions:
    """The decoder's options for both passes, with the names and defaults of steps/decode_fmllr.sh."""

    acwt: float = option(0.083333, POSITIVE, "Acoustic weight: one over the language model's.")
    beam: float = option(13.0, POSITIVE, "Search beam.")
    max_active: int = option(7000, STATES, "Most active states.")
    first_beam: float = option(10.0, POSITIVE, "Beam of the first pass.")
    first_max_active: int = option(2000, STATES, "Most active states in the first pass.")


FOR_SCRIPTS: dict[str, tuple[type, ...]] = {
    "job": (JobOptions,),
    "train": (TrainOptions, TrainInputs),
    "space": (SpaceJobOptions,),
    "adapt": (AdaptOptions,),
    "mode": (ModeOptions,),
    "speakers": (SpeakerOptions,),
    "search": (SearchOptions,),
}
