#!/usr/bin/env python3
"""Measures decode_ev.sh on a model that has no final.ev, against what Kaldi can do without the training data.

Usage: egs/experiments/no_space.py egs/<corpus>/s5 [<regex of runs>]
The recipe's run.sh must have run. egs/experiments/report.py makes the table.
"""

from __future__ import annotations

import re
import sys

from bench import CONFIG, LM_WEIGHTS, TEST_SET, enter_recipe, run
from hypotheses import at_best_weight

from kaldi_ev.files.text import read_lists

OURS, FMLLR = "steps_ev/decode_ev.sh", "steps/decode_fmllr.sh"
RUNS = {  # each name starts with its unit, as in decodes.py. Kaldi's fMLLR on whole speakers is a run of finding.py
    "speaker.auto": OURS,
    "cold.unadapted": "steps/decode.sh --model exp/tri3/final.alimdl",
    "cold.fmllr": f"{FMLLR} --si-dir exp/tri3/no_space.cold.unadapted",  # a wider first pass than its own
    "cold.auto": OURS,
}


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    source, graph = TEST_SET[corpus], "exp/tri3/graph"
    for name in filter(re.compile(wanted).search, RUNS):
        data, out = source + "_cold" * name.startswith("cold."), f"exp/tri3/no_space.{name}"
        command = f"{RUNS[name]} --nj 1 --skip-scoring true {CONFIG[corpus]} {graph} {data} {out}"
        run(command)
        best = at_best_weight(command, out, graph, read_lists(f"{source}/text"), LM_WEIGHTS[corpus])
        best.save(corpus, f"no_space.{name}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
