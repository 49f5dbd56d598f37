"""Methods by name, and chains of them such as `ev+map`."""

from __future__ import annotations

import importlib
import pkgutil
from dataclasses import dataclass
from functools import cache

from kaldi_ev import methods
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods import fmllr
from kaldi_ev.methods.method import Method, Schedule, VoiceForm
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.accumulator import ExtraStats
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import identity


@cache
def known_methods() -> dict[str, Method]:
    """Every choice of --method, by name: the `METHOD` of each module in this folder. auto and si are listed first."""
    names = (f"{methods.__name__}.{module.name}" for module in pkgutil.iter_modules(methods.__path__))
    found = [module.METHOD for module in map(importlib.import_module, names) if hasattr(module, "METHOD")]
    return {method.name: method for method in sorted(found, key=lambda m: (m.name not in ("auto", "si"), m.name))}


@dataclass(frozen=True)
class Chain:
    """Methods that run one after another within an M step, each starting from the voice of the one before.

    `form` is what the caller can use of the voice. `with_transform` asks for a feature transform beside the voice,
    even if no step gives one.
    """

    steps: tuple[Method, ...]
    form: VoiceForm = VoiceForm.BOTH
    with_transform: bool = False

    @staticmethod
    def parse(method: str, form: VoiceForm = VoiceForm.BOTH, with_transform: bool = False) -> Chain:
        """The chain that a value of --method names. `si` adds no step, so alone it gives an empty chain."""
        known, names = known_methods(), method.split("+")
        for name in names:
            if name not in known:
                raise KaldiEvError(f"unknown method '{name}'; the choices are {', '.join(known)}, joined by +")
        if any(known[name].comes_first for name in names[1:]) or sum(known[name].transforms for name in names) > 1:
            raise KaldiEvError(f"--method={method}: auto comes first, and a chain has at most one of auto and fmllr")
        return Chain(tuple(known[name] for name in names if name != "si"), form, with_transform)

    @property
    def schedule(self) -> Schedule:
        """The schedule of the whole chain, which is that of the step that needs the most iterations."""
        return max((step.schedule for step in self.steps), key=lambda each: each.iterations, default=Schedule())

    @property
    def uses_space(self) -> bool:
        """Whether some step uses an eigenspace, if there is one."""
        return any(step.space for step in self.steps)

    @property
    def needs_space(self) -> bool:
        """Whether some step cannot do without an eigenspace."""
        return any(step.space and not step.needs_no_space for step in self.steps)

    @property
    def transforms(self) -> bool:
        """Whether the chain's own voice has a feature transform, apart from any that `with_transform` asks for."""
        return self.form is not VoiceForm.MEANS and any(step.transforms for step in self.steps)

    @property
    def transform_method(self) -> str:
        """The --method for a transform alone: the steps up to the one that gives it, or else all and then fmllr."""
        names = [step.name for step in self.steps]
        for place, step in enumerate(self.steps):
            if step.transforms:
                return "+".join(names[: place + 1])
        return "+".join([*names, "fmllr"]) if names else "si"

    def check(self, inputs: MethodInputs) -> None:
        """Raise KaldiEvError if a step does not fit the models, the space or the `form`, before any speaker is read."""
        for step in self.steps:
            if step.transforms and self.form is VoiceForm.MEANS and self.form not in step.variants:
                raise KaldiEvError(
                    f"{step.name} gives a feature transform, which a model cannot hold: "
                    "use --output=trans or likes, or add --write-trans=<wspecifier>"
                )
        if inputs.options.origin_weight and self._kernel_space(inputs):
            raise KaldiEvError("--origin-weight does not fit a kernel space, whose origin is no model")
        voice = Voice(inputs.models.si_model)
        for place, step in enumerate(self.steps):
            if step.space and (inputs.models.eigenspace or not step.needs_no_space):
                # A kernel space cannot start from means that another step has moved.
                (inputs.additive_space if place or step.space is AdditiveSpace else inputs.space)(voice)
            if step.transforms and self.transforms:
                voice = Voice(inputs.models.sat_model, transform=identity(voice.gmm.dim))

    def needed_stats(self, inputs: MethodInputs, is_warm_up: bool = False, is_last: bool = True) -> ExtraStats:
        """What an iteration's E step must accumulate besides the counts and first moments."""
        for_transform = (self.transforms and not is_warm_up) or (self._adds_transform and is_last)
        kernel = self._kernel_space(inputs)
        return ExtraStats(inputs.models.sat_model if for_transform else None, kernel.terms if kernel else None)

    def can_use(self, inputs: MethodInputs, stats: Stats) -> bool:
        """Whether statistics that were stored earlier, perhaps for another method, have all that this chain needs."""
        kernel = self._kernel_space(inputs)
        if kernel and (stats.terms is None or stats.terms.shape[1] != len(kernel.start) + 2):
            return False
        return self.needed_stats(inputs).sat_model is None or stats.outer is not None

    def estimate(self, inputs: MethodInputs, stats: Stats) -> tuple[Voice, float, Array | None]:
        """Run the steps from the unadapted model. Returns the voice, the total gain, and a transform, or None.

        A transform that only `with_transform` asks for is estimated by fMLLR, with the voice as its prior.
        """
        voice, current = Voice(inputs.models.si_model), stats
        for step in self.steps:
            voice = step.variants.get(self.form, step.estimate)(inputs, current, voice)
            if voice.transform is not None and current is stats:
                current = stats.transformed(voice.transform, inputs.models.si_model, voice.gmm)
        gain = voice.shift_gain
        if gain is None:
            gain = sum(part.gain(voice.offsets(part.gaussians)) for part in current.blocks())
        transformed = (
            fmllr.estimate(inputs, stats, voice) if self._adds_transform and stats.outer is not None else voice
        )
        return voice, gain + voice.transform_gain, transformed.transform

    @property
    def _adds_transform(self) -> bool:
        """Whether a transform is estimated after the last step, with that step's means as its prior."""
        return self.with_transform and bool(self.steps) and not self.transforms

    def _kernel_space(self, inputs: MethodInputs) -> KernelSpace | None:
        space = inputs.space(Voice(inputs.models.si_model)) if self.uses_space and inputs.models.eigenspace else None
        return space if isinstance(space, KernelSpace) else None
