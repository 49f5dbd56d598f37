"""What a method is: its M step, and what it says of how it is to be run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum

from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import Space
from kaldi_ev.stats.enrolled import Enrolled
from kaldi_ev.stats.moments import Stats


class VoiceForm(Enum):
    """Which parts of a voice the caller can use: the means, the feature transform, or both."""

    MEANS = "adapted means alone"
    TRANSFORM = "a feature transform alone"
    BOTH = "a transform, and means for the transformed features"


Estimate = Callable[[MethodInputs, Stats, Voice], Voice]


@dataclass(frozen=True)
class Schedule:
    """How a method wants to be run. The defaults are one EM iteration on the posteriors as they are given.

    In the EM loop:
        iterations           how many there are, unless --num-iters says
        prunes_posteriors    whether faint lattice posteriors are dropped, when the estimate has a prior
        ubm_weight           from a first pass's number of frames, the share of posteriors to take from the UBM instead
        warm_up              a cheaper estimate that needs only the means' statistics. It serves for all but the last
                             iteration; after the first, only if the speaker has fewer than `warm_up_frames` frames
        always_has_prior     whether some part of the estimate is under a prior even with --prior=false
        cross_validates      whether unsupervised adaptation ends with cross-validated MAP, unless the user says

    In the steps, and in the plan of a decode:
        aligning_iterations  how many EM iterations there are when aligning, if that differs
        adapts_first_pass    whether the first pass may use a model that was adapted from the UBM's posteriors
        reestimates          whether to estimate again from the adapted lattices, and rescore them
    """

    iterations: int = 1
    prunes_posteriors: bool = False
    ubm_weight: Callable[[float], float] | None = None
    warm_up: Estimate | None = None
    warm_up_frames: float = 0.0
    always_has_prior: bool = False
    cross_validates: bool = False
    aligning_iterations: int | None = None
    adapts_first_pass: bool = False
    reestimates: bool = False


# The second iteration has the Gaussian posteriors of the first one's voice.
EIGENVOICE_SCHEDULE = Schedule(iterations=2, prunes_posteriors=True)


@dataclass(frozen=True)
class Method:
    """An adaptation method. A module of this folder that has one as `METHOD` is a choice of --method.

    `estimate` is its M step: from the inputs, a speaker's statistics and the voice so far, it returns a new voice.
    `space` is the kind of eigenspace that it uses, if any, and with `needs_no_space` it can do without. `schedule` says
    how to run it. `transforms` says that it gives a feature transform, and `variants` replace `estimate` for a caller
    who can use only part of a voice. `options` names the fields of AdaptOptions that it reads and that not every method
    does, so that a user who sets one in vain is told. With `comes_first`, no other method may precede it in a chain.
    `as_prior` turns a profile's statistics into `Stats.enrolled`. Without it, they are added to the new speech's.
    """

    name: str
    estimate: Estimate
    space: type[Space] | None = None
    schedule: Schedule = field(default_factory=Schedule)
    transforms: bool = False
    variants: Mapping[VoiceForm, Estimate] = field(default_factory=dict)
    options: tuple[str, ...] = ()
    comes_first: bool = False
    needs_no_space: bool = False
    as_prior: Callable[[MethodInputs, Stats], Enrolled] | None = None
