"""Figures as PNG bytes. They need matplotlib, which is the extra `plot`."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.comparison import CurvePoint
from kaldi_ev.util.arrays import Array

_MARKERS = "osD^vP<X>*"


class NoPlotsError(KaldiEvError):
    """matplotlib is not installed."""


def require_matplotlib() -> None:
    """Raise NoPlotsError if matplotlib is not installed."""
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise NoPlotsError("plots need matplotlib: install the extra, as in pip install '.[plot]'") from None


def _figure(panels: int = 1) -> tuple[Any, list[Any]]:
    """A new figure, and its panels side by side."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.5 + 4.5 * panels, 4.2), dpi=110, layout="constrained")
    axes = [figure.add_subplot(1, panels, number + 1) for number in range(panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _png(figure: Any) -> bytes:
    out = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a script that the font lacks
        figure.savefig(out, format="png", metadata={"Software": None})
    return out.getvalue()


def _legend(panel: Any, handles: list[Any], names: Sequence[str], **placing: Any) -> None:
    """Add a legend whose names stay literal: `$` starts no formula, and a leading underscore hides nothing."""
    legend = panel.legend(handles, ["x"] * len(names), frameon=False, **placing)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name.encode("utf-8", "replace").decode(), parse_math=False)


def curve(points: list[CurvePoint], supervised: bool) -> bytes:
    """A PNG of each method's word error rate against seconds of adaptation speech."""
    figure, (panel,) = _figure()
    methods, handles = list(dict.fromkeys(point.method for point in points)), []
    first = {point.utterances: point.score for point in points if point.method == methods[0]}
    for number, method in enumerate(methods):
        own_points = [point for point in points if point.method == method]
        times, rates = [point.seconds for point in own_points], [point.score.rate for point in own_points]
        style = {"color": "0.4", "linestyle": "--"} if method == "si" else {"marker": _MARKERS[number % len(_MARKERS)]}
        handles += panel.plot(times, rates, linewidth=2.8 if method == "auto" else 1.4, **style)
        if number:
            band = [np.add(p.score.interval(first[p.utterances]), first[p.utterances].rate) for p in own_points]
            panel.fill_between(times, *np.transpose(band), color=handles[-1].get_color(), alpha=0.15, linewidth=0)
    seconds = sorted({point.seconds for point in points})
    panel.set_xscale("log")
    panel.set(xlabel="seconds of adaptation speech a speaker", ylabel="word errors on other utterances (%)")
    panel.set_xticks(seconds, [f"{value:.{int(value < 10)}f}" for value in seconds])
    panel.minorticks_off()
    mode = "Supervised" if supervised else "Unsupervised"
    panel.set_title(f"{mode}; bands: 95% of the gap to {methods[0]}", fontsize=10)
    _legend(panel, handles, methods, loc="center left", bbox_to_anchor=(1, 0.5))
    return _png(figure)


def eigenvalues(values: Array) -> bytes:
    """A PNG with a bar for each eigenvalue, as a share of their sum."""
    figure, (panel,) = _figure()
    panel.bar(np.arange(1, len(values) + 1), 100 * values / max(values.sum(), 1e-30))
    panel.set(xlabel="eigenvoice", ylabel="share of the variance kept (%)", title="Eigenvalues")
    return _png(figure)


def _numbers(labels: Sequence[str | None]) -> list[float] | None:
    """The labels as numbers for a colour scale, or None if some are not numbers or there are only a few kinds."""
    try:
        numbers = [math.nan if label is None else float(label) for label in labels]
    except ValueError:
        return None
    return numbers if len(set(labels)) > 3 and not any(map(math.isinf, numbers)) else None


def speakers(coordinates: Array, labels: dict[str, list[str | None]]) -> bytes:
    """A PNG of the training speakers on the first two eigenvoices, with a panel for each kind of `labels`."""
    figure, panels = _figure(max(len(labels), 1))
    x, y = coordinates[:, 0], coordinates[:, 1] if coordinates.shape[1] > 1 else np.zeros(len(coordinates))
    for panel, (title, values) in zip(panels, labels.items() or [("", [])], strict=True):
        panel.set(xlabel="eigenvoice 1", ylabel="eigenvoice 2", title=f"Training speakers{title and ' by ' + title}")
        if not values:
            panel.scatter(x, y)
        elif numbers := _numbers(values):
            panel.scatter(x, y, color="0.8")
            figure.colorbar(panel.scatter(x, y, c=numbers), ax=panel, label=title)
        else:
            names = np.array(["unknown" if value is None else value for value in values], object)
            kinds = sorted(set(names))
            handles = [
                panel.scatter(x[names == kind], y[names == kind], marker=_MARKERS[number % len(_MARKERS)])
                for number, kind in enumerate(kinds)
            ]
            _legend(panel, handles[:20], kinds[:20])
    return _png(figure)


def found_speakers(places: Array, speakers: Sequence[str]) -> bytes:
    """A PNG of utterances at their `places` (utterances, 2), marked by their `speakers`, and of the speakers' sizes."""
    figure, (cloud, bars) = _figure(2)
    _, numbers, sizes = np.unique(speakers, return_inverse=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")
    marked = [number for number in largest[: 10 * len(_MARKERS)] if sizes[number] > 1]
    cloud.scatter(*places[~np.isin(numbers, marked)].T, s=6, color="0.75")
    for rank, number in enumerate(marked):
        cloud.scatter(*places[numbers == number].T, s=12, color=f"C{rank % 10}", marker=_MARKERS[rank // 10])
    cloud.set(xlabel="voiceprint axis 1", ylabel="voiceprint axis 2", title="Utterances, marked by speaker found")
    bars.stairs(sizes[largest], fill=True)
    bars.set(xlabel="speakers found, largest first", ylabel="utterances", title="The speakers' sizes")
    return _png(figure)
