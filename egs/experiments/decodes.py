#!/usr/bin/env python3
"""Stores the hypotheses of a recipe's decodes under results/, and makes those that its run.sh does not.

Usage: egs/experiments/decodes.py egs/<corpus>/s5 [<regex of runs>]
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bench import CONFIG, LM_WEIGHTS, TEST_SET, Row, enter_recipe, keep, run
from hypotheses import Run, at_best_weight

from kaldi_ev.files.text import read_lists


class Decode(NamedTuple):
    """A decoding script with its options, and the directory that it writes."""

    script: str
    out: str  # under exp/


OURS, FMLLR, BASIS_50 = "steps_ev/decode_ev.sh", "steps/decode_fmllr.sh", "bash exp/tri3/basis50.sh"
ONE_PASS, UNSCORED = f"{OURS} --one-pass true", "--nj 2 --skip-scoring true"

# Each run's name starts with its unit: a whole "speaker", or a "cold" utterance that has not even its speaker's mean.
OF_RECIPE = {
    "speaker.unadapted": Decode(FMLLR, "tri3/decode_fmllr.si"),
    "speaker.fmllr": Decode(FMLLR, "tri3/decode_fmllr"),
    "speaker.auto": Decode(OURS, "tri3_ev/decode"),
    "cold.unadapted": Decode(BASIS_50, "tri3/decode_basis50_cold.si"),
    "cold.basis-50": Decode(BASIS_50, "tri3/decode_basis50_cold"),
    "cold.auto": Decode(OURS, "tri3_ev/decode_cold"),
}
# Plain fMLLR, from Kaldi's first pass, with those parts of `auto` that need no eigenvoices.
CONTROL = "--method fmllr+blend --num-iters 2 --cross-validate true --reestimate true --si-dir exp/tri3/decode_fmllr.si"
RUNS = OF_RECIPE | {
    "speaker.fast": Decode(f"{OURS} --fast true", "tri3_ev/fast"),
    "speaker.control": Decode(f"{OURS} {CONTROL}", "tri3_ev/control"),
    "speaker.bare": Decode(f"{OURS} --cross-validate false --variance-blend 0", "tri3_ev/bare"),
    "cold.basis-200": Decode("steps/decode_basis_fmllr.sh", "tri3/basis200_cold"),
    "cold.one-pass": Decode(ONE_PASS, "tri3_ev/one_pass"),
    "cold.bare": Decode(f"{OURS} --variance-blend 0", "tri3_ev/bare_cold"),
}
SMALL_SPACES = "tied", "mllr-b"
_IN_SMALL_SPACES = {
    f"{unit}.{space}": Decode(OURS, f"tri3_{space}/{unit}") for space in SMALL_SPACES for unit in ("speaker", "cold")
}
RUNS |= _IN_SMALL_SPACES
LARGER = "speechocean762", "mini_librispeech"
ONLY_FOR = dict.fromkeys(("speaker.control", "speaker.bare", "cold.bare", *_IN_SMALL_SPACES), LARGER)
NARROW = {}  # for errors against time
for beam, states in ((7, 200), (8, 400), (9, 800)):
    search = f"--beam {beam} --max-active {states} --lattice-beam {beam - 5}"
    first = f"--first-beam {max(beam - 1, 7)} --first-max-active {max(states // 2, 200)}"
    quick = "--first-beam 7 --first-max-active 200 --first-lattice-beam 3"
    NARROW[f"speaker.fmllr.{beam}"] = Decode(f"{FMLLR} {search} {first}", f"tri3/beam{beam}")
    NARROW[f"speaker.auto.{beam}"] = Decode(f"{OURS} {search} {quick}", f"tri3_ev/beam{beam}")
    NARROW[f"speaker.one-pass.{beam}"] = Decode(f"{ONE_PASS} {search}", f"tri3_ev/one_pass{beam}")


def decode(corpus: str, name: str, timed: bool = False) -> None:
    """Run the decode `name` on the corpus's test set, and store its hypotheses.

    A decode that run.sh has made is run again only if it is to be `timed`. If it is not timed, a stored time stays.
    """
    (script, out), source = (RUNS | NARROW)[name], TEST_SET[corpus]
    data, graph = source + "_cold" * name.startswith("cold."), "exp/tri3/graph"
    command = " ".join(filter(None, (script, UNSCORED, CONFIG[corpus], graph, data, f"exp/{out.removesuffix('.si')}")))
    cpu = run(command).cpu if timed or name not in OF_RECIPE else 0.0
    if not timed:
        cpu = Run.load(corpus, name).seconds if Run.path(corpus, name).exists() else 0.0
    text = read_lists(f"{source}/text")
    weights = sorted(LM_WEIGHTS[corpus], key=str)  # of equally good ones, run.sh prints the first by name
    found = at_best_weight(command, f"exp/{out}", graph, text, weights)
    replace(found, seconds=cpu).save(corpus, name)


def train_small_spaces() -> Iterator[Row]:
    """Train the SMALL_SPACES. The rows have final.ev's size over final.mdl's, for the recipe's space and for those."""
    for space in ("linear", *SMALL_SPACES):
        folder = Path("exp/tri3_ev" if space == "linear" else f"exp/tri3_{space}")
        if space != "linear":
            run(f"kaldi-ev train --space={space} data/train data/lang exp/tri3_ali {folder}")
        yield space, f"{(folder / 'final.ev').stat().st_size / (folder / 'final.mdl').stat().st_size:.2f}"


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    names = [name for name in RUNS if re.search(wanted, name) and corpus in ONLY_FOR.get(name, TEST_SET)]
    if _IN_SMALL_SPACES.keys() & names:
        keep(f"sizes-{corpus}", train_small_spaces())
    for name in names:
        decode(corpus, name)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
