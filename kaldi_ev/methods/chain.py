"""Methods by name, and chains of them such as `ev+map`."""

from __future__ import annotations

import importlib
import pkgutil
from dataclasses import dataclass
from functools import cache

from kaldi_ev import methods
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.method import Method, Output, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.xform.fmllr_solver import identity


@cache
def known_methods() -> dict[str, Method]:
    """The `METHOD` of each module in this package: auto and si, and then the rest by name."""
    names = (f"{methods.__name__}.{module.name}" for module in pkgutil.iter_modules(methods.__path__))
    found = [module.METHOD for module in map(importlib.import_module, names) if hasattr(module, "METHOD")]
    return {method.name: method for method in sorted(found, key=lambda m: (m.name not in ("auto", "si"), m.name))}


@dataclass(frozen=True)
class Chain:
    steps: tuple[Method, ...]
    output: Output = Output.BOTH

    @staticmethod
    def parse(method: str, output: Output = Output.BOTH) -> Chain:
        known, names = known_methods(), method.split("+")
        for name in names:
            if name not in known:
                raise KaldiEvError(f"unknown method '{name}'; the choices are {', '.join(known)}, joined by +")
        if "auto" in names[1:] or sum(known[name].transforms for name in names) > 1:
            raise KaldiEvError(f"--method={method}: auto comes first, and a chain has at most one of auto and fmllr")
        return Chain(tuple(known[name] for name in names if name != "si"), output)

    @property
    def is_auto(self) -> bool:
        return bool(self.steps) and self.steps[0].name == "auto"

    @property
    def uses_space(self) -> bool:
        return any(step.space for step in self.steps)

    @property
    def transforms(self) -> bool:
        return self.output is not Output.MEANS and any(step.transforms for step in self.steps)

    @property
    def transform_method(self) -> str:
        """The method that gives this one's feature transform, or a transform with this one as its prior."""
        names = [step.name for step in self.steps]
        for place, step in enumerate(self.steps):
            if step.transforms:
                return "+".join(names[: place + 1])
        return "+".join([*names, "fmllr"]) if names else "si"

    def check(self, setup: Setup) -> None:
        """Refuse now what would fail at the first speaker."""
        for step in self.steps:
            if step.transforms and self.output is Output.MEANS and self.output not in step.variants:
                raise KaldiEvError(
                    f"{step.name} gives a feature transform, which a model cannot hold: "
                    "use --output=trans or likes, or add --write-trans=<wspecifier>"
                )
        voice = Voice(setup.models.ali_model)
        if setup.options.origin_weight and self.uses_space and not isinstance(setup.space(voice), AdditiveSpace):
            raise KaldiEvError("--origin-weight does not fit a kernel space, whose origin is no model")
        for place, step in enumerate(self.steps):
            if step.space:  # a kernel space cannot start from means that another step has moved
                (setup.additive_space if place or step.space is AdditiveSpace else setup.space)(voice)
            if step.transforms and self.transforms:
                voice = Voice(setup.models.final_model, transform=identity(voice.gmm.dim))

    def estimate(self, setup: Setup, stats: Stats) -> tuple[Voice, float]:
        """The voice, and the auxiliary function's gain. Steps after a transform see transformed statistics."""
        voice, current = Voice(setup.models.ali_model), stats
        for step in self.steps:
            voice = step.variants.get(self.output, step.estimate)(setup, current, voice)
            if voice.transform is not None and current is stats:
                current = stats.transformed(voice.transform, setup.models.ali_model, voice.gmm)
        gain = current.gain(voice.offsets(current.gaussians)) if voice.shift_gain is None else voice.shift_gain
        return voice, gain + voice.transform_gain
