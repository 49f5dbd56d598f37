#!/usr/bin/env python3
"""Rewrites the manual's tables and pictures from the hypotheses under results/. Needs neither Kaldi nor the corpora.

Usage: tools/report.py [--check]
A page takes a table between the lines `<!-- report: NAME -->` and `<!-- end -->`. --check changes nothing, and fails
if a page disagrees.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
from bench import ROOT
from hypotheses import RESULTS, Run

from kaldi_ev.asr.scoring import Score

Rows = Iterator[Sequence[object]]
LARGE, SMALL = "speechocean762", "an4"
UNITS = {
    "speaker": "whole speaker",
    "utterance": "an utterance, the speaker's mean known",
    "cold": "one cold utterance",
}
PEERS = {"speaker": "fmllr", "utterance": "basis-50", "cold": "basis-50"}
SYSTEMS = {
    "unadapted": "unadapted",
    "lvtln": "Kaldi's linear VTLN",
    "fmllr": "Kaldi's fMLLR",
    "basis-200": "Kaldi's basis fMLLR, as its script stands",
    "basis-50": "Kaldi's basis fMLLR, `--fmllr-min-count=50`",
    "auto": "**`decode_ev.sh`**",
    "one-pass": "`decode_ev.sh --one-pass true`",
    "fast": "`decode_ev.sh --fast true`",
    "plain": "`decode_ev.sh`, plain",
}


@cache
def stored(corpus: str, name: str) -> Run | None:
    return Run.load(corpus, name) if (RESULTS / corpus / f"{name}.txt").exists() else None


def needed(corpus: str, name: str) -> Run:
    return stored(corpus, name) or sys.exit(f"{RESULTS / corpus / name}.txt is missing; tools/decodes.py makes it")


def _cells(corpus: str, unit: str, system: str) -> list[str]:
    found, peer = stored(corpus, f"{unit}.{system}"), needed(corpus, f"{unit}.{PEERS[unit]}")
    if not found:
        return ["", ""]
    p, ratio = found.score.p_value(peer.score), found.score.rate / peer.score.rate
    against = "" if found is peer else f"{ratio:.2f} ({'<0.001' if p < 0.001 else f'{p:.2g}'})"
    return ["{:.2f} ({:.1f}-{:.1f})".format(found.score.rate, *found.score.interval()), against]


def against_kaldi() -> Rows:
    yield "Adapted on", "System", LARGE, "Ratio (p)", "AN4", "Ratio (p)"
    for unit, title in UNITS.items():
        rows = [[label, *_cells(LARGE, unit, each), *_cells(SMALL, unit, each)] for each, label in SYSTEMS.items()]
        yield from ([title * (not place), *row] for place, row in enumerate(row for row in rows if any(row[1:])))


def headline() -> Rows:
    yield "", "Unadapted", "One utterance: Kaldi's basis fMLLR", "kaldi_ev", "Whole speaker: Kaldi's fMLLR", "kaldi_ev"
    for corpus, title in ((LARGE, LARGE), (SMALL, "AN4")):
        names = "speaker.unadapted", "cold.basis-50", "cold.auto", "speaker.fmllr", "speaker.auto"
        yield (
            title,
            *(("**{:.2f}**" if "auto" in name else "{:.2f}").format(needed(corpus, name).score.rate) for name in names),
        )


def _harm(corpus: str, name: str) -> str:
    adapted, plain = (needed(corpus, each).score for each in (name, "speaker.unadapted"))
    speakers, worse, significant = np.array(needed(corpus, name).speakers), 0, 0
    for mine in (speakers == each for each in np.unique(speakers)):
        after, before = (Score(each.words[mine], each.edits[mine]) for each in (adapted, plain))
        worse += after.rate > before.rate
        significant += after.rate > before.rate and after.p_value(before) < 0.1  # which is two-sided
    return f"{significant} of {len(np.unique(speakers))} ({worse})"


def harm() -> Rows:
    yield "Adapted on", "System", LARGE, "AN4"
    for unit in ("speaker", "cold"):
        for system in (PEERS[unit], "auto"):
            yield UNITS[unit], SYSTEMS[system], *(_harm(corpus, f"{unit}.{system}") for corpus in (LARGE, SMALL))


def precision() -> Rows:
    yield "`--precision`", UNITS["speaker"].capitalize(), "An utterance, one pass"
    for label, names in (
        ("4-bit", ("speaker.auto", "utterance.one-pass")),
        ("full", ("speaker.full", "utterance.full")),
    ):
        yield f"`{label}`", *(f"{needed(LARGE, name).score.rate:.2f}" for name in names)


def decoding() -> Rows:
    yield "Script", "Word errors", "CPU", "Ratio"
    for label, name in (
        ("`decode_fmllr.sh`", "speaker.fmllr"),
        ("`decode_ev.sh`", "speaker.auto"),
        ("`decode_ev.sh --one-pass true`, per utterance", "utterance.one-pass"),
        ("`decode_ev.sh --fast true`", "speaker.fast"),
    ):
        found = needed(LARGE, name)
        cpu, theirs = found.cpu, needed(LARGE, "speaker.fmllr").cpu
        yield label, f"{found.score.rate:.2f}", f"{cpu:.0f} s", f"{cpu / theirs:.2f}"


TABLES: dict[str, Callable[[], Rows]] = {f.__name__: f for f in (against_kaldi, headline, harm, precision, decoding)}


def markdown(name: str) -> str:
    head, *rows = ("| " + " | ".join(map(str, row)) + " |\n" for row in TABLES[name]())
    return "".join([head, "|---" * (head.count("|") - 1) + "|\n", *rows])


def draw_beams() -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(6.4, 4), layout="constrained")).subplots()
    for system, label in (
        ("fmllr", "decode_fmllr.sh"),
        ("one-pass", "one pass"),
        ("auto", "two passes"),
        ("fast", "--fast"),
    ):
        runs = [needed(LARGE, path.stem) for path in (RESULTS / LARGE).glob(f"speaker.{system}.*")]
        points = sorted((each.cpu, each.score.rate) for each in runs if each.cpu)
        axes.plot(
            *zip(*points, strict=True),
            "*" if system == "fast" else "o-",
            label=label,
            markersize=7 + 6 * (system == "fast"),
        )
    axes.set(xlabel="CPU seconds for 3,138 s of speech", ylabel="word errors (%)", xlim=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs/figures/beams.png", dpi=100)


def main(check: bool) -> None:
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text, pattern = page.read_text(), r"(<!-- report: (\w+) -->\n).*?(<!-- end -->)"
        new = re.sub(pattern, lambda found: f"{found[1]}\n{markdown(found[2])}\n{found[3]}", text, flags=re.DOTALL)
        if new != text:
            sys.exit(f"{page} disagrees with {RESULTS}; run tools/report.py") if check else page.write_text(new)
    if not check:
        draw_beams()


if __name__ == "__main__":
    main(bool(sys.argv[1:])) if sys.argv[1:] in ([], ["--check"]) else sys.exit(__doc__)
