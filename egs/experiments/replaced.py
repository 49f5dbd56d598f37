#!/usr/bin/env python3
"""Runs Kaldi's stages of a recipe again after `kaldi-ev install-steps --replace`, and stores the two decodes.

Usage: egs/experiments/replaced.py egs/<corpus>/s5
The recipe's run.sh must have run. The work is done in a copy, exp/replaced. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import sys
from pathlib import Path

from bench import LM_WEIGHTS, TEST_SET, copy_recipe, enter_recipe, run, run_stages
from decodes import OF_RECIPE
from hypotheses import at_best_weight

from kaldi_ev.files.text import read_lists

COPY = Path("exp/replaced")
IN_PLACE_OF = {"speaker.replaced": "speaker.fmllr", "cold.replaced": "cold.basis-50"}


def main(folder: str) -> None:
    corpus = enter_recipe(folder)
    command = f"kaldi-ev install-steps --replace; {run_stages(corpus, 3, 4)}"
    run(f"rm -rf {COPY}; {copy_recipe(COPY)}")
    run(command, COPY)
    text, weights = read_lists(f"{TEST_SET[corpus]}/text"), sorted(LM_WEIGHTS[corpus], key=str)
    for name, kaldis in IN_PLACE_OF.items():
        decode = f"{COPY}/exp/{OF_RECIPE[kaldis].out}"
        at_best_weight(command, decode, f"{COPY}/exp/tri3/graph", text, weights).save(corpus, name)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 and sys.argv[1][0] != "-" else sys.exit(__doc__)
