"""Methods by name, and chains of them such as `ev+map`. To add a method, add its function to STEPS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.fmllr import identity
from kaldi_ev.methods import auto, ev, fmllr, mllr, rsw, sev
from kaldi_ev.methods import map as map_
from kaldi_ev.methods.context import Context
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice

Step = Callable[[Context, Stats, Voice], Voice]
STEPS: dict[str, Step] = {
    "auto": auto.estimate,
    "si": lambda context, stats, voice: voice,
    "map": map_.plain,
    "smap": map_.structural,
    "mllr": mllr.plain,
    "smllr": mllr.structural,
    "fmllr": fmllr.estimate,
    "ev": ev.plain,
    "robust-ev": ev.robust,
    "sev": sev.estimate,
    "rsw": rsw.estimate,
}
_USING_SPACE = {"auto", "ev", "robust-ev", "sev", "rsw"}


@dataclass(frozen=True)
class Chain:
    names: tuple[str, ...]

    @staticmethod
    def parse(method: str) -> Chain:
        names = tuple(method.split("+"))
        for name in names:
            if name not in STEPS:
                raise KaldiEvError(f"unknown method '{name}'; the choices are {', '.join(STEPS)}, joined by +")
        if "auto" in names[1:] or sum(name in ("auto", "fmllr") for name in names) > 1:
            raise KaldiEvError(f"--method={method}: auto comes first, and a chain has at most one of auto and fmllr")
        return Chain(tuple(name for name in names if name != "si"))

    @property
    def uses_space(self) -> bool:
        return not _USING_SPACE.isdisjoint(self.names)

    @property
    def transform_method(self) -> str:
        """The method that gives this one's feature transform, or a transform with this one as its prior."""
        if "fmllr" in self.names:
            return "+".join(self.names[: self.names.index("fmllr") + 1])
        if "auto" in self.names:
            return "auto"
        return "+".join([*self.names, "fmllr"]) if self.names else "si"

    def transforms(self, context: Context) -> bool:
        return "fmllr" in self.names or ("auto" in self.names and context.may_transform)

    def check(self, context: Context) -> None:
        """Refuse now what would fail at the first speaker."""
        if "fmllr" in self.names and not context.may_transform:
            raise KaldiEvError(
                "fmllr gives a feature transform, which a model cannot hold: "
                "use --output=trans or likes, or add --write-trans=<wspecifier>"
            )
        voice = Voice(context.gmm)
        for place, name in enumerate(self.names):
            if name in _USING_SPACE:
                (context.additive_space if place or name in ("sev", "rsw") else context.space)(voice)
            if name in ("fmllr", "auto") and context.may_transform:
                voice = Voice(context.target, transform=identity(context.gmm.dim))

    def estimate(self, context: Context, stats: Stats) -> tuple[Voice, float]:
        """The voice, and the auxiliary function's gain. Steps after a transform see transformed statistics."""
        voice, current = Voice(context.gmm), stats
        for name in self.names:
            voice = STEPS[name](context, current, voice)
            if voice.transform is not None and current is stats:
                current = stats.transformed(voice.transform, context.gmm, voice.gmm)
        gain = current.gain(voice.offsets(current.gaussians)) if voice.shift_gain is None else voice.shift_gain
        return voice, gain + voice.transform_gain
