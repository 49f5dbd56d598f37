#!/usr/bin/env python3
"""Decodes a shared corpus with Kaldi's scripts and with ours, and stores the hypotheses under results/.

Usage: tools/decodes.py <work-dir> <corpus> <regex of runs> [<folder of the corpus's audio>]
Needs KALDI_ROOT. Only the runs of linear VTLN need the audio. tools/report.py makes the tables.
"""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from pathlib import Path

from bench import TEST_SET, pairs, recipe, run
from hypotheses import Run

MIN_COUNTS = (200, 50, 0)  # decode_basis_fmllr.sh's own, gmm-est-basis-fmllr's default, and none
CONFIG = {"an4": "", "speechocean762": "--config conf/decode.config"}
LM_WEIGHT = {"an4": 14, "speechocean762": 18}
TREE = {"an4": "500 3000", "speechocean762": "1000 8000"}  # leaves and Gaussians, as for tri3

OURS, ONE_PASS = "steps_ev/decode_ev.sh", "steps_ev/decode_ev.sh --one-pass true"
TRAINING = {"tri3_ev": "", "tri3_full": "--precision full", "tri3_plain": "--precision full --num-eigenvoices 50"}
# Each run's name starts with its unit: a "speaker", an "utterance" with its speaker's mean, or a "cold" one without.
RUNS = {
    "speaker.unadapted": (f"{ONE_PASS} --method si", "tri3_ev"),
    "speaker.fmllr": ("steps/decode_fmllr.sh", "tri3"),
    "speaker.fast": (f"{OURS} --fast true", "tri3_ev"),
    "speaker.full": (OURS, "tri3_full"),
    "speaker.plain": (f"{OURS} --cross-validate false --variance-blend 0 --quick-first-pass false", "tri3_plain"),
    "utterance.full": (ONE_PASS, "tri3_full"),
}
for unit in ("speaker", "utterance", "cold"):
    RUNS[f"{unit}.lvtln"] = ("steps/decode_lvtln.sh", "lvtln")
    RUNS |= {f"{unit}.auto": (OURS, "tri3_ev"), f"{unit}.one-pass": (ONE_PASS, "tri3_ev")}
for unit in ("utterance", "cold"):
    RUNS |= {f"{unit}.basis-{count}": (f"local/decode_basis_{count}.sh", "tri3") for count in MIN_COUNTS}
# Errors against time, at narrower beams.
for beam, states in ((7, 200), (8, 400), (9, 800)):
    search = f"--beam {beam} --max-active {states} --lattice-beam {beam - 5}"
    first = f"--first-beam {max(beam - 1, 7)} --first-max-active {max(states // 2, 200)}"
    RUNS[f"speaker.fmllr.{beam}"] = (f"steps/decode_fmllr.sh {search} {first}", "tri3")
    RUNS[f"speaker.auto.{beam}"] = (
        f"{OURS} {search} --first-beam 7 --first-max-active 200 --first-lattice-beam 3",
        "tri3_ev",
    )
    RUNS[f"speaker.one-pass.{beam}"] = (f"{ONE_PASS} {search}", "tri3_ev")


def data_for(unit: str, folder: Path) -> str:
    """The test set with the unit's speakers and means."""
    source = TEST_SET[folder.name]
    if unit == "speaker":
        return source
    data = f"{source}_{unit}"
    means = f"utils/apply_map.pl -f 2 {source}/cmvn.scp <{source}/utt2spk >{data}/cmvn.scp"
    if unit == "cold":
        means = f"compute-cmvn-stats scp:{data}/feats.scp ark,scp:{data}/cmvn.ark,{data}/cmvn.scp"
    if not (folder / data / "cmvn.scp").exists():
        alone = f"awk '{{ print $1, $1 }}' {source}/utt2spk | tee {data}/spk2utt >{data}/utt2spk"
        run(f"mkdir -p {data}; cp {source}/feats.scp {source}/text {data}; {alone}; {means}", folder)
    return data


def prepare_basis(folder: Path) -> None:
    """Kaldi's script has its --fmllr-min-count written in, so each count gets a copy of it."""
    script = (folder / "steps/decode_basis_fmllr.sh").read_text()
    for count in MIN_COUNTS:
        copy = folder / f"local/decode_basis_{count}.sh"
        if not copy.exists():
            copy.write_text(script.replace("--fmllr-min-count=200", f"--fmllr-min-count={count}"))
            copy.chmod(0o755)
    if not (folder / "exp/tri3/fmllr.basis").exists():
        run("srcdir=exp/tri3_ali steps/get_fmllr_basis.sh data/train data/lang exp/tri3_ali", folder)
        (folder / "exp/tri3_ali/fmllr.basis").rename(folder / "exp/tri3/fmllr.basis")


def prepare_lvtln(folder: Path, audio: str | None) -> None:
    """A system of tri3's size from the same alignments. The recipe's preparation finds the audio."""
    if (folder / "exp/lvtln/graph/HCLG.fst").exists():
        return
    if not audio:
        sys.exit("linear VTLN needs the folder of the corpus's audio")
    run(
        f"mkdir -p audio; (cd audio; ln -sfn ../local ../utils ../path.sh .; local/prepare.sh {Path(audio).resolve()});"
        "mkdir -p data/train_audio; cp data/train/{feats.scp,cmvn.scp,text,utt2spk,spk2utt} audio/data/train/wav.scp "
        f"data/train_audio; steps/train_lvtln.sh {TREE[folder.name]} data/train_audio data/lang exp/tri2_ali exp/lvtln;"
        "utils/mkgraph.sh data/lang exp/lvtln exp/lvtln/graph",
        folder,
    )


def decode(name: str, folder: Path, audio: str | None = None, timed: bool = False) -> Run:
    """A `timed` run shares no first pass, and keeps its CPU time."""
    (script, system), (unit, _) = RUNS[name], name.split(".", 1)
    data, out, corpus = data_for(unit, folder), f"exp/{system}/{name}", folder.name
    graph, reuse = f"exp/{system.split('_')[0]}/graph", ""
    if system == "lvtln":
        prepare_lvtln(folder, audio)
    elif system in TRAINING:
        train = f"steps_ev/train_ev.sh {TRAINING[system]} data/train data/lang exp/tri3_ali exp/{system}"
        run(f"[ -f exp/{system}/final.ev ] || {train}", folder)
    elif "basis" in name and not timed:
        prepare_basis(folder)
        done = sorted(folder.glob(f"exp/tri3/{unit}.*.si/wer_*"))
        reuse = f"--si-dir {done[0].parent}" if done else ""
    command = " ".join(filter(None, (script, "--nj 1", CONFIG[corpus], reuse, graph, data, out)))
    cost = run(command, folder)
    found = replace(hypotheses_of(folder, out, graph, command), cpu=cost.cpu * timed)
    found.save(corpus, name)
    return found


def hypotheses_of(folder: Path, out: str, graph: str, command: str) -> Run:
    best = f"lattice-best-path --lm-scale={LM_WEIGHT[folder.name]} 'ark:gunzip -c {out}/lat.*.gz |' ark,t:-"
    lines = run(f"{best} | utils/int2sym.pl -f 2- {graph}/words.txt", folder).output.splitlines()
    text = {key: words.split() for key, words in pairs(folder / TEST_SET[folder.name] / "text").items()}
    return Run.scored(folder.name, command, text, {key: words for key, *words in map(str.split, lines)})


def main(work: str, corpus: str, wanted: str, audio: str | None = None) -> None:
    folder = recipe(corpus, Path(work))
    for name in filter(re.compile(wanted).search, RUNS):
        print(f"{corpus} {name}: {decode(name, folder, audio).score.rate:.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[3:] else sys.exit(__doc__)
