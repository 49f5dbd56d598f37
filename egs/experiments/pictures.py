"""The manual's pictures, from what is stored under results/."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from bench import RESULTS, kept
from tabulation import LARGE, stored

from kaldi_ev.evaluate import plots
from kaldi_ev.evaluate.comparison import CurvePoint


def curve() -> bytes:
    """A PNG of word errors against seconds of adaptation speech."""
    amounts = sorted(int(path.suffixes[1][1:]) for path in (RESULTS / LARGE).glob("curve.auto.*"))
    points = []
    for name, label in (("", "si"), ("fmllr", "Kaldi's fMLLR"), ("basis", "Kaldi's basis fMLLR"), ("auto", "auto")):
        for amount in amounts:
            score = stored(LARGE, f"curve.{name}.{amount}" if name else "curve.unadapted").score
            points.append(CurvePoint(label, amount, stored(LARGE, f"curve.auto.{amount}").seconds, score))
    return plots.curve(points, supervised=False)


def speakers() -> bytes:
    """A PNG of the training speakers on the first two eigenvoices, by gender and by age."""
    x, y, gender, age = zip(*kept(f"voices-{LARGE}"), strict=True)
    return plots.speakers(np.array([x, y], float).T, {"gender": list(gender), "age": list(age)})


def beams() -> bytes:
    """A PNG of word errors against CPU time, as the beam widens."""
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(6.4, 4), layout="constrained")).subplots()
    for system, label, style in (
        ("fmllr", "decode_fmllr.sh", "o-"),
        ("one-pass", "--one-pass true", "s-"),
        ("auto", "decode_ev.sh", "D-"),
        ("fast", "--fast true", "*"),
    ):
        runs = [stored(LARGE, path.stem) for path in (RESULTS / LARGE).glob(f"speaker.{system}.*")]
        rates, seconds = zip(*sorted((each.score.rate, each.seconds) for each in runs), strict=True)
        axes.plot(seconds, rates, style, label=label)
    axes.set(xlabel="CPU seconds", ylabel="word errors (%)", xlim=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(out := io.BytesIO(), dpi=100)
    return out.getvalue()


class Picture(NamedTuple):
    """A function that draws a picture, and the pattern of the stored files that it draws from.

    Pixels depend on matplotlib's release, so a picture is checked by a digest of its `sources`, which it carries.
    """

    draw: Callable[[], bytes]
    sources: str

    def digest(self) -> str:
        """The SHA-256 of the stored files that the picture is drawn from."""
        return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(RESULTS.glob(self.sources)))).hexdigest()

    def png(self) -> bytes:
        """Draw the picture, with the digest in its metadata."""
        from PIL import Image, PngImagePlugin

        (info := PngImagePlugin.PngInfo()).add_text("Source", self.digest())
        Image.open(io.BytesIO(self.draw())).save(out := io.BytesIO(), "png", pnginfo=info)
        return out.getvalue()


PICTURES = {
    "curve": Picture(curve, f"{LARGE}/curve.*"),
    "speakers": Picture(speakers, f"rows/voices-{LARGE}.tsv"),
    "beams": Picture(beams, f"{LARGE}/speaker.*"),
}
