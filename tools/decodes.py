#!/usr/bin/env python3
"""Stores the hypotheses of a recipe's decodes under results/, and makes those that its run.sh does not.

Usage: tools/decodes.py egs/<corpus>/s5 [<regex of runs>]
The recipe's run.sh must have run. tools/report.py makes the tables.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import NamedTuple

from bench import CONFIG, LM_WEIGHT, TEST_SET, enter_recipe, run
from hypotheses import Run

from kaldi_ev.io.text import read_lists


class Decode(NamedTuple):
    script: str
    out: str  # under exp/


TREE = {"an4": "500 3000", "speechocean762": "1000 8000"}  # leaves and Gaussians, as for tri3
TRAINING = {"tri3_full": "--precision full", "tri3_plain": "--precision full --num-eigenvoices 50"}
OURS, FMLLR, BASIS_50 = "steps_ev/decode_ev.sh", "steps/decode_fmllr.sh", "bash exp/tri3/basis50.sh"
ONE_PASS = f"{OURS} --one-pass true"

# Each run's name starts with its unit: a "speaker", an "utterance" with its speaker's mean, or a "cold" one without.
OF_RECIPE = {
    "speaker.unadapted": Decode(FMLLR, "tri3/decode_fmllr.si"),
    "speaker.fmllr": Decode(FMLLR, "tri3/decode_fmllr"),
    "speaker.auto": Decode(OURS, "tri3_ev/decode"),
    "cold.unadapted": Decode("steps/decode_basis_fmllr.sh", "tri3/decode_basis_cold.si"),
    "cold.basis-200": Decode("steps/decode_basis_fmllr.sh", "tri3/decode_basis_cold"),
    "cold.basis-50": Decode(f"{BASIS_50} --si-dir exp/tri3/decode_basis_cold.si", "tri3/decode_basis50_cold"),
    "cold.auto": Decode(OURS, "tri3_ev/decode_cold"),
}
RUNS = OF_RECIPE | {
    "speaker.lvtln": Decode("steps/decode_lvtln.sh", "lvtln/speaker"),
    "speaker.fast": Decode(f"{OURS} --fast true", "tri3_ev/fast"),
    "speaker.full": Decode(OURS, "tri3_full/speaker"),
    "speaker.plain": Decode(
        f"{OURS} --cross-validate false --variance-blend 0 --quick-first-pass false", "tri3_plain/speaker"
    ),
    "speaker.embedded": Decode("kaldi-ev decode", "tri3_ev/embedded"),
    "utterance.basis-50": Decode(BASIS_50, "tri3/utterance"),
    "utterance.one-pass": Decode(ONE_PASS, "tri3_ev/utterance"),
}
NARROW = {}  # for errors against time
for beam, states in ((7, 200), (8, 400), (9, 800)):
    search = f"--beam {beam} --max-active {states} --lattice-beam {beam - 5}"
    first = f"--first-beam {max(beam - 1, 7)} --first-max-active {max(states // 2, 200)}"
    quick = "--first-beam 7 --first-max-active 200 --first-lattice-beam 3"
    NARROW[f"speaker.fmllr.{beam}"] = Decode(f"{FMLLR} {search} {first}", f"tri3/beam{beam}")
    NARROW[f"speaker.auto.{beam}"] = Decode(f"{OURS} {search} {quick}", f"tri3_ev/beam{beam}")
    NARROW[f"speaker.one-pass.{beam}"] = Decode(f"{ONE_PASS} {search}", f"tri3_ev/one_pass{beam}")


def data_for(unit: str, source: str) -> str:
    """The test set with the unit's speakers and means. run.sh has made the cold one."""
    data = source if unit == "speaker" else f"{source}_{unit}"
    if not Path(data, "cmvn.scp").exists():
        means = f"utils/apply_map.pl -f 2 {source}/cmvn.scp <{source}/utt2spk >{data}/cmvn.scp"
        run(f"mkdir -p {data}; cp {source}_cold/{{feats.scp,text,utt2spk,spk2utt}} {data}; {means}")
    return data


def prepare(corpus: str, system: str) -> str:
    """Train the system if need be, and give its graph. Linear VTLN gets one of tri3's size from the same alignments."""
    if system == "lvtln":
        train = f"steps/train_lvtln.sh {TREE[corpus]} data/train data/lang exp/tri2_ali exp/lvtln"
        run(f"[ -f exp/lvtln/graph/HCLG.fst ] || {{ {train}; utils/mkgraph.sh data/lang exp/lvtln exp/lvtln/graph; }}")
        return "exp/lvtln/graph"
    if system in TRAINING:
        train = f"steps_ev/train_ev.sh {TRAINING[system]} data/train data/lang exp/tri3_ali exp/{system}"
        run(f"[ -f exp/{system}/final.ev ] || {train}")
    return "exp/tri3/graph"


def decode(corpus: str, name: str, timed: bool = False) -> None:
    """What run.sh has decoded is decoded again only to be `timed`. Otherwise a stored time stays."""
    (script, out), source = (RUNS | NARROW)[name], TEST_SET[corpus]
    data, graph = data_for(name.split(".")[0], source), prepare(corpus, out.split("/")[0])
    if script.startswith("kaldi-ev"):
        words = [script, CONFIG[corpus].replace(" ", "="), "exp/tri3_ev"]
        best = f"cat exp/{out}/hyp.txt"
    else:
        words = [script, "--nj 2", CONFIG[corpus]]
        best = f"lattice-best-path --lm-scale={LM_WEIGHT[corpus]} 'ark:gunzip -c exp/{out}/lat.*.gz |' ark,t:-"
        best += f" | utils/int2sym.pl -f 2- {graph}/words.txt"
    command = " ".join(filter(None, (*words, graph, data, f"exp/{out.removesuffix('.si')}")))
    cpu = run(command).cpu if timed or name not in OF_RECIPE else 0.0
    text = read_lists(f"{source}/text")
    found = {key: said for key, *said in map(str.split, run(best).output.splitlines())}
    if not timed:
        cpu = Run.load(corpus, name).seconds if Run.path(corpus, name).exists() else 0.0
    Run.scored(command, text, found, cpu).save(corpus, name)


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    for name in filter(re.compile(wanted).search, RUNS):
        decode(corpus, name)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
