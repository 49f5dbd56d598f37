#!/usr/bin/env python3
"""Trains and decodes chain models that differ only in their input, with the scripts of a recipe's local/chain.

Usage: egs/experiments/chain.py egs/<corpus>/s5 [<runs>...]
A run is <row>.<seed> or <row>.large. The rows are plain, ivectors, replaced and ev. By default each row runs with the
seeds 0, 1 and 2. The run `cost` times the making of the input; give it first, on an idle machine.
The recipe's run.sh must have run up to stage 5. A second call goes on where the first stopped.
egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

from bench import copy_recipe, enter_recipe, keep, run, run_stages
from hypotheses import at_best_weight

from kaldi_ev.files.text import read_lists

ROWS = {  # each row's input, and its options for tdnn.sh
    "plain": ("data/hires", "--ivectors false --norm-means true"),
    "ivectors": ("data/hires", ""),
    "replaced": ("data/hires", ""),
    "ev": ("data/ev", ""),
}
SEEDS = "0", "1", "2"
LARGE = "--width 384 --epochs 4"
TEST_SETS = {"speaker": "dev", "cold": "dev_cold"}
REPLACED = Path("exp/chain/replaced")


def once(name: str, command: str, recipe: Path = Path()) -> float:
    """Run a shell line in `recipe`, unless an earlier call did that under this `name`. Returns its CPU seconds."""
    record = recipe / "exp/chain/seconds" / name
    if not record.exists():
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(f"{run(f'{{ {command}; }} &>exp/chain/seconds/{name}.log', recipe).cpu:.0f}")
    return float(record.read_text())


def make_input(row: str) -> float:
    """Make the input of a row, and return the CPU seconds of what adapts it."""
    if row != "ev":
        once("hires", "local/chain/hires.sh --nj 1")
    script = "ev_input" if row == "ev" else "ivectors"
    return 0.0 if row == "plain" else once(script, f"local/chain/{script}.sh --nj 2")


def replaced_recipe(corpus: str) -> Path:
    """A copy of the recipe that has made its SAT model and lattices after `install-steps --replace`.

    It shares the data, and the chain tree: every row is to have the same tree.
    """
    once("copy", copy_recipe(REPLACED))
    once("sat", f"kaldi-ev install-steps --replace; {run_stages(corpus, 3, 3, nj=1)}", REPLACED)
    once("supervision", "local/chain/supervision.sh --nj 1", REPLACED)
    once("tree", f"rm -r exp/chain/tree; ln -s {Path('exp/chain/tree').absolute()} exp/chain/tree", REPLACED)
    return REPLACED


def train_and_decode(corpus: str, row: str, seed: str) -> None:
    """One run. It stores the hypotheses of both test sets."""
    make_input(row)
    once("supervision", "local/chain/supervision.sh --nj 1")
    recipe = replaced_recipe(corpus) if row == "replaced" else Path()
    (data, options), out = ROWS[row], f"exp/chain/{row}.{seed}"
    options += f" {LARGE}" if seed == "large" else f" --seed {seed}"
    command = " ".join(f"local/chain/tdnn.sh --nj 1 {options} {data} {out}".split())
    once(f"{row}.{seed}", command, recipe)
    once(f"decode.{row}.{seed}", f"local/chain/decode.sh --nj 1 {data} {out}", recipe)
    for unit, test in TEST_SETS.items():
        decode = f"{recipe}/{out}/decode_{test}"
        weight = run(f"grep -H WER {decode}/wer_* | utils/best_wer.sh").output.rpartition("_")[2]
        best = at_best_weight(command, decode, "data/lang", read_lists("data/dev/text"), [int(weight)])
        best.save(corpus, f"chain.{unit}.{row}.{seed}")


def main(folder: str, *runs: str) -> None:
    corpus = enter_recipe(folder)
    for each in runs or [f"{row}.{seed}" for seed in SEEDS for row in ROWS]:
        if each == "cost":
            keep(f"chain-cost-{corpus}", [(make_input("ivectors"), make_input("ev"))])
        else:
            train_and_decode(corpus, *each.split("."))


if __name__ == "__main__":
    is_usable = len(sys.argv) > 1 and sys.argv[1][0] != "-"
    is_usable &= all(re.fullmatch(rf"cost|({'|'.join(ROWS)})\.(\d+|large)", each) for each in sys.argv[2:])
    main(*sys.argv[1:]) if is_usable else sys.exit(__doc__)
