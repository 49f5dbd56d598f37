#!/usr/bin/env python3
"""Kaldi's own AN4 recipe and the MMI stages of its RM recipe, before and after `install-steps --replace`.

Usage: egs/experiments/takeover.py <work-dir> <AN4 corpus> [kaldi] [ours]
Needs KALDI_ROOT, with chain-get-supervision built. Each side works in its own copy of the recipe and of Kaldi's
scripts, under git. Only the recipe's paths, its runner and its preparation of the audio are changed.
It stores the hypotheses after SAT, after MMI, and after MMI on the SAT decode's transforms. A side's row has the
utterances that chain-get-supervision and make_fmllr_feats.sh take, and git's status after --undo.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
from pathlib import Path

from bench import keep, run
from hypotheses import Run

from kaldi_ev.files.text import read_lists

DECODES = {"sat": "tri3/decode", "mmi": "tri3_mmi/decode", "mmi-on-transforms": "tri3_mmi/decode2"}
JOBS = "--nj 1 --cmd run.pl"
DECODE = f"{JOBS} --config conf/decode.config"
MMI_MODELS = "--alignment-model exp/tri3/final.alimdl --adapt-model exp/tri3/final.mdl"
LATER_STAGES = (
    f"steps/align_fmllr.sh {JOBS} --use-graphs true data/train data/lang exp/tri3 exp/tri3_ali",
    f"steps/make_denlats.sh {DECODE} --transform-dir exp/tri3_ali data/train data/lang exp/tri3 exp/tri3_denlats",
    "steps/train_mmi.sh data/train data/lang exp/tri3_ali exp/tri3_denlats exp/tri3_mmi",
    f"steps/decode_fmllr.sh {DECODE} {MMI_MODELS} exp/tri3/graph data/test exp/tri3_mmi/decode",
    f"steps/decode.sh {DECODE} --transform-dir exp/tri3/decode exp/tri3/graph data/test exp/tri3_mmi/decode2",
    f"steps/nnet/make_fmllr_feats.sh {JOBS} --transform-dir exp/tri3/decode "
    "data/fmllr data/test exp/tri3 exp/log exp/feats",
    f"steps/align_fmllr_lats.sh {JOBS} data/train data/lang exp/tri3 exp/tri3_lats",
)
# As steps/nnet3/chain/get_egs.sh feeds it, on a monophone tree of the chain topology.
SUPERVISION = """
steps/nnet3/chain/gen_topo.py $(cat data/lang/phones/nonsilence.csl) $(cat data/lang/phones/silence.csl) >exp/topo
gmm-init-mono exp/topo 40 exp/chain.mdl exp/chain.tree
gunzip -c exp/tri3_lats/lat.*.gz |
  lattice-align-phones --replace-output-symbols=true exp/tri3_lats/final.mdl ark:- ark:- |
  chain-get-supervision --lattice-input=true --frame-subsampling-factor=3 --left-tolerance=5 --right-tolerance=5 \
    exp/chain.tree exp/chain.mdl ark:- ark,scp:exp/supervision,exp/supervision.scp
wc -l <exp/supervision.scp
"""


def prepare(tree: Path, corpus: Path) -> Path:
    """Copy Kaldi's AN4 recipe and scripts into a new git repository at `tree`, and return the recipe's folder."""
    kaldi, recipe = Path(os.environ["KALDI_ROOT"]), tree / "egs/an4/s5"
    for part in ("an4/s5", "wsj/s5/steps", "wsj/s5/utils"):
        shutil.copytree(kaldi / "egs" / part, tree / "egs" / part, symlinks=True)
    for name in ("src", "tools"):
        (tree / name).symlink_to(kaldi / name)
    text = (recipe / "run.sh").read_text()
    for old, new in (
        (r"^an4_root=.*", f"an4_root={corpus} train_cmd=run.pl decode_cmd=run.pl"),
        (r"^ *local/download_and_untar.*", ":"),
        (r"/README ", "/README.md "),
        (r"^( *python local/data_prep.*)", r"\1\nsed -i -E 's# .* (.*)[.]sph [|]# \\1.wav#' data/*/wav.scp"),
        (r"an4\.ug\.lm", "an4.lm"),
    ):
        text = re.sub(old, new, text, flags=re.MULTILINE)
    (recipe / "run.sh").write_text(text)
    (tree / ".gitignore").write_text("data\nexp\nmfcc\n__pycache__\n")
    run("git init -q; git add -A; git -c user.name=none -c user.email=none commit -qm recipe", tree)
    return recipe


def best(decode: Path) -> Run:
    """The hypotheses at the weight and the penalty that Kaldi's scoring chose."""
    weight, penalty = (decode / "scoring_kaldi/best_wer").read_text().strip().split("_")[-2:]
    tables = (decode / "scoring_kaldi" / name for name in ("test_filt.txt", f"penalty_{penalty}/{weight}.txt"))
    text, found = map(read_lists, tables)
    return Run.scored("egs/experiments/takeover.py <work> <an4>", text, found)


def main(work: str, corpus: str, *sides: str) -> None:
    for side in sides or ("kaldi", "ours"):
        recipe = prepare(Path(work).resolve() / side, Path(corpus).resolve())
        if side == "ours":
            run("kaldi-ev install-steps --replace", recipe)
        for command in ("./run.sh", *LATER_STAGES):
            print(run(command, recipe).output, file=sys.stderr, flush=True)
        counts = [run(command, recipe).output.strip() for command in (SUPERVISION, "wc -l <data/fmllr/feats.scp")]
        status = run("kaldi-ev install-steps --undo; git status --short", recipe).output.strip() or "clean"
        for name, decode in DECODES.items():
            best(recipe / "exp" / decode).save("takeover", f"{side}.{name}")
        keep(f"takeover-{side}", [(*counts, status)])


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
