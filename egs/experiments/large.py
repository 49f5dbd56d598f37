#!/usr/bin/env python3
"""Decodes with a recipe's SAT model and with that model mixed up to 150,000 Gaussians: our cost against Kaldi's.

Usage: egs/experiments/large.py egs/<corpus>/s5
The recipe's run.sh must have run, and the machine must be idle. egs/experiments/report.py makes the table.
"""

from __future__ import annotations

import sys
from pathlib import Path

from bench import CONFIG, LM_WEIGHTS, TEST_SET, Row, enter_recipe, keep, run
from hypotheses import at_best_weight

from kaldi_ev import Adapter
from kaldi_ev.files.text import read_lists

GAUSSIANS, ALI, LARGE = 150_000, "exp/tri3_ali", "exp/large"
FEATS = f"ark,s,cs:kaldi-ev feats {ALI} data/train ark:- |"
TRANSFORMED = f"{FEATS} transform-feats --utt2spk=ark:data/train/utt2spk 'ark:cat {ALI}/trans.* |' ark:- ark:- |"
# The alignments stay valid, since the tree does. final.alimdl is made in the way of steps/train_sat.sh.
MIX_UP = f"""mkdir -p {LARGE}; cp {ALI}/{{tree,final.mat,final.occs,*_opts,num_jobs,ali.*.gz,trans.*}} {LARGE}
gmm-mixup --mix-up={GAUSSIANS} --min-count=1 {ALI}/final.mdl {ALI}/final.occs {LARGE}/final.mdl
gunzip -c {ALI}/ali.*.gz | ali-to-post ark:- ark:- |
  gmm-acc-stats-twofeats {LARGE}/final.mdl "{TRANSFORMED}" "{FEATS}" ark:- - |
  gmm-est --remove-low-count-gaussians=false {LARGE}/final.mdl - {LARGE}/final.alimdl"""


def compare(corpus: str, system: str) -> Row:
    """A row for the model in `system`: its Gaussians, and then four figures, each ours before Kaldi's.

    They are the CPU seconds of decoding, the megabytes of its largest process, the word error rate, and the megabytes
    of final.ev and final.mdl.
    """
    folder, test = f"{LARGE}/ev_{Path(system).name}", TEST_SET[corpus]
    run(f"kaldi-ev train data/train data/lang {system} {folder}")
    sides = []
    for script, name, file in (("steps_ev/decode_ev.sh", "ev", "ev"), ("steps/decode_fmllr.sh", "fmllr", "mdl")):
        out = f"{folder}/decode_{name}"
        cost = run(f"{script} --nj 2 --skip-scoring true {CONFIG[corpus]} exp/tri3/graph {test} {out}")
        errors = at_best_weight("", out, "exp/tri3/graph", read_lists(f"{test}/text"), LM_WEIGHTS[corpus]).score.rate
        size = Path(folder, f"final.{file}").stat().st_size / 1e6
        sides.append((f"{cost.cpu:.0f}", f"{cost.megabytes:.0f}", f"{errors:.2f}", f"{size:.1f}"))
    gaussians = Adapter.load(system).gmm.num_gaussians
    return gaussians, *(figure for pair in zip(*sides, strict=True) for figure in pair)


def main(folder: str) -> None:
    corpus = enter_recipe(folder)
    if not Path(LARGE, "final.alimdl").exists():
        run(MIX_UP)
    keep(f"large-{corpus}", (compare(corpus, system) for system in (ALI, LARGE)))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 and sys.argv[1][0] != "-" else sys.exit(__doc__)
