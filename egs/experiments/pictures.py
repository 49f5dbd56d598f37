"""The manual's pictures, from what is stored under results/."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from bench import RESULTS, kept
from conditions import DECIBELS
from enrolment import AMOUNTS
from profile_tables import SETS
from tabulation import AN4, OCEAN, stored

from kaldi_ev.options import PlanOptions
from kaldi_ev.pipeline.plan import Plan

_GREY, _BLUE, _ORANGE, _GREEN, _RED = "0.35", "C0", "C1", "C2", "C3"
_ADULT_AGE, _RECIPE_BEAM = 18, 11


def _panels(title: str, count: int = 1, size: tuple[float, float] = (7.5, 4.6)) -> Any:
    """A new figure with this title, and its panels side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontsize=11)
    for panel in (panels := figure.subplots(1, count, squeeze=False)[0]):
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def _label(panel: Any, text: str, place: tuple[float, float], shift: tuple[int, int], **style: Any) -> None:
    """Write `text` beside a `place` in the data. `shift` is in points."""
    panel.annotate(text, place, xytext=shift, textcoords="offset points", **{"fontsize": 9, "va": "center", **style})


def _png(panel: Any) -> bytes:
    panel.figure.savefig(out := io.BytesIO(), dpi=100)
    return out.getvalue()


def vowels() -> bytes:
    """A PNG of three vowels' spectra, each at three weights of the first eigenvoice."""
    (_, _, *hertz), *rows = kept(f"vowels-{OCEAN}")
    words = {"IY": "see", "AE": "cat", "AO": "saw"}
    panels = _panels("One weight moves every sound: three vowels along the first eigenvoice", len(words), (10, 3.9))
    for panel, (vowel, word) in zip(panels, words.items(), strict=True):
        own = (row[1:] for row in rows if row[0] == vowel)
        for (weight, *decibels), colour in zip(own, (_BLUE, _GREY, _ORANGE), strict=True):
            label = f"weight {int(weight):+}" if int(weight) else "weight 0, the average voice"
            panel.semilogx(np.array(hertz, float), np.array(decibels, float), color=colour, label=label)
        panel.set(title=f'{vowel}, as in "{word}"', xlabel="frequency (Hz)")
        panel.set_xticks([100, 300, 1000, 3000], ["100", "300", "1,000", "3,000"])
    panels[0].set_ylabel("dB above the speaker's average spectrum")
    panel.figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return _png(panel)


def speakers() -> bytes:
    """A PNG of the training speakers on the first two eigenvoices: men, women and children."""
    (panel,) = _panels("Each training speaker is a point in the space of voices")
    rows = kept(f"voices-{OCEAN}")
    kinds = np.array([gender if int(age) >= _ADULT_AGE else "child" for _, _, gender, age in rows])
    places = np.array([row[:2] for row in rows], float)
    for kind, label, colour, marker in (
        ("m", "men", _BLUE, "s"),
        ("f", "women", _ORANGE, "o"),
        ("child", f"children, under {_ADULT_AGE}", _GREEN, "^"),
    ):
        panel.scatter(*places[kinds == kind].T, color=colour, marker=marker, label=label)
    panel.set(xlabel="weight of the first eigenvoice", ylabel="weight of the second eigenvoice")
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return _png(panel)


def enrolment() -> bytes:
    """A PNG of word errors against the seconds enrolled. Every point is on the utterances after the last amount."""
    panels = _panels("Enrol on a speaker's first sentences, then recognise their later ones", len(SETS), (10.5, 4.4))
    for panel, (title, (corpus, test_set)) in zip(panels, SETS.items(), strict=True):
        tested = stored(corpus, f"enrolment.{test_set}.{AMOUNTS[-1]}.alone").hypotheses
        for system, label, style, colour in (
            ("unadapted", "Kaldi, unadapted", "--", _GREY),
            ("map", "Kaldi's MAP", "v:", _RED),
            ("fmllr", "Kaldi's fMLLR", "o-", _BLUE),
            ("basis", "Kaldi's basis fMLLR", "s-", _ORANGE),
            ("profile-only", "kaldi_ev, the profile alone", "D-", _GREEN),
            ("refined", "kaldi_ev, the profile and the utterance", "^--", _GREEN),
        ):
            runs = [stored(corpus, f"enrolment.{test_set}.{amount}.{system}") for amount in AMOUNTS]
            kept_rows = (np.isin(list(each.hypotheses), list(tested)) for each in runs)
            pairs = zip(runs, kept_rows, strict=True)
            rates = [100 * each.score.errors[rows].sum() / each.score.words[rows].sum() for each, rows in pairs]
            panel.plot([each.seconds for each in runs], rates, style, color=colour, label=label)
        panel.set(title=title, xlabel="seconds enrolled (1, 2 and 5 sentences)", xlim=0)
    panels[0].set_ylabel("word errors after the fifth sentence (%)")
    panel.figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return _png(panel)


def noise() -> bytes:
    """A PNG of word errors against the level of a noise."""
    (panel,) = _panels("Word errors in pink noise, adapting to one utterance (AN4)")
    for system, label, style, colour in (
        ("basis", "Kaldi's basis fMLLR", "s-", _ORANGE),
        ("unsimulated", "kaldi_ev with --simulate=false", "o--", _GREY),
        ("auto", "kaldi_ev", "D-", _GREEN),
    ):
        rates = [stored(AN4, f"conditions.snr{each}.cold.{system}").score.rate for each in DECIBELS]
        panel.plot(DECIBELS, rates, style, color=colour, label=label)
    panel.set(xlabel="signal-to-noise ratio (dB)", ylabel="word errors (%)", ylim=0)
    panel.invert_xaxis()
    panel.legend(frameon=False)
    return _png(panel)


def beams() -> bytes:
    """A PNG of word errors against CPU time, with each decode's beam."""
    (panel,) = _panels("Word errors against decoding time, per speaker (speechocean762)")
    for system, label, style, colour, shift in (
        ("fmllr", "Kaldi's decode_fmllr.sh", "o-", _BLUE, (5, 8)),
        ("one-pass", "decode_ev.sh --one-pass true", "s-", _ORANGE, (-42, -5)),
        ("auto", "decode_ev.sh", "D-", _GREEN, (7, 5)),
        ("fast", "decode_ev.sh --fast true", "*", _RED, (-48, -5)),
    ):
        names = [path.stem for path in (RESULTS / OCEAN).glob(f"speaker.{system}.*")]
        points = sorted((stored(OCEAN, name).score.rate, stored(OCEAN, name).seconds, _beam(name)) for name in names)
        rates, seconds, _ = zip(*points, strict=True)
        panel.plot(seconds, rates, style, color=colour, label=label, markersize=11 if style == "*" else 6)
        for rate, time, beam in points:
            _label(panel, f"beam {beam:g}", (time, rate), shift, color=colour, fontsize=8)
    panel.set(xlabel="CPU seconds for the whole dev set", ylabel="word errors (%)", xlim=(-25, 540))
    panel.legend(frameon=False)
    return _png(panel)


def _beam(name: str) -> float:
    """The beam of a stored decode's main pass: the one in its name, or else the recipe's."""
    last = name.rpartition(".")[2]
    plan = Plan.of(PlanOptions(beam=_RECIPE_BEAM, fast=last == "fast"), has_space=True)
    return int(last) if last.isdigit() else plan.main.search.beam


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
    "vowels": Picture(vowels, f"rows/vowels-{OCEAN}.tsv"),
    "enrolment": Picture(enrolment, "*/enrolment.*"),
    "speakers": Picture(speakers, f"rows/voices-{OCEAN}.tsv"),
    "noise": Picture(noise, f"{AN4}/conditions.snr*"),
    "beams": Picture(beams, f"{OCEAN}/speaker.*"),
}
