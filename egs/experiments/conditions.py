#!/usr/bin/env python3
"""Measures what simulated speakers are worth, on speech unlike the training data and on speech like it.

Usage: egs/experiments/conditions.py egs/<corpus>/s5 [<regex of runs>]
A run is named <set>.<unit>.<system>, such as phone.cold.auto. Runs that are stored already are not repeated.
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import itertools
import re
import sys
from pathlib import Path

from bench import CONFIG, TEST_SET, enter_recipe, run
from decodes import BASIS_50, CONTROL, FMLLR, OURS
from finding import FIND, search_of, write_data
from hypotheses import Run, at_best_weight
from retraining import DATA, MODEL, retrain

from kaldi_ev.files.text import read_lists, read_pairs

SYSTEMS = {  # each one's script and model directory
    "cold.auto": (OURS, "exp/tri3_ev"),
    "cold.unsimulated": (OURS, "exp/tri3_unsimulated"),
    "cold.basis": (BASIS_50, "exp/tri3"),
    "speaker.auto": (OURS, "exp/tri3_ev"),
    "speaker.unsimulated": (OURS, "exp/tri3_unsimulated"),
    "speaker.fmllr": (FMLLR, "exp/tri3"),
    "speaker.control": (f"{OURS} {CONTROL}", "exp/tri3_ev"),  # from the first pass of the run above
}
COLD = [name for name in SYSTEMS if name.startswith("cold.")]
RETRAINED = {"cold.retrained-basis": (BASIS_50, str(MODEL)), "cold.retrained-auto": (OURS, f"{MODEL}_ev")}
FOUND = {"cold.found": (FIND, "exp/tri3_ev")}
TRAIN_EV = {  # the arguments of train_ev.sh, for each space that run.sh does not build
    "exp/tri3_unsimulated": "--simulate false data/train data/lang exp/tri3_ali",
    f"{MODEL}_ev": f"{DATA} data/lang {MODEL}",
}
WITH_AND_WITHOUT = [name for name in SYSTEMS if name.endswith((".auto", ".unsimulated"))]
ELSEWHERE = "cv", "noise", "phone", "room"  # LibriSpeech's sets. Most of cv's speakers have too little to be adapted to
WITH_FINDING = "dev", "cv", "noise", "phone"
DECIBELS = 30, 25, 20, 15, 10, 5  # by which AN4's test speech is above a noise


def runs_of(corpus: str) -> list[tuple[str, str]]:
    """Each test set of the corpus, with each of the SYSTEMS that decodes it."""
    runs = [(Path(TEST_SET[corpus]).name, system) for system in WITH_AND_WITHOUT]
    if corpus == "mini_librispeech":
        runs += [*itertools.product(ELSEWHERE[:1], COLD), *itertools.product(ELSEWHERE[1:], SYSTEMS)]
        runs += [*itertools.product(ELSEWHERE, RETRAINED), *itertools.product(WITH_FINDING, FOUND)]
    if corpus == "speechocean762":
        runs += itertools.product(["dev"], FOUND)
    if corpus == "an4":
        runs += itertools.product((f"snr{each}" for each in DECIBELS), COLD)
    return runs


def add_noise(source: str, target: Path, decibels: str) -> None:
    """Write the data directory `target`: the audio of `source`, with pink noise so many `decibels` below it."""
    adding = f"wav-reverberate --additive-signals={target}/pink.wav --snrs={decibels} --start-times=0 - - |"
    run(f"""mkdir -p {target}; cp {source}/{{text,utt2spk,spk2utt}} {target}
        sox -R -n -r 16000 -b 16 {target}/pink.wav synth 30 pinknoise
        awk '{{ print $0, "{adding}" }}' {source}/wav.scp >{target}/wav.scp
        steps/make_mfcc.sh --nj 1 {target}""")


def decode(corpus: str, test_set: str, system: str) -> None:
    """Decode data/`test_set` with one of the SYSTEMS, and store the result."""
    data, name = Path("data", test_set), f"conditions.{test_set}.{system}"
    if test_set.startswith("snr") and not (data / "feats.scp").exists():
        add_noise(TEST_SET[corpus], data, test_set.removeprefix("snr"))
    if system.startswith("cold."):
        own = {utt: utt for utt in read_pairs(data / "utt2spk")}
        data = write_data(data, Path("data", name), own, own)
    script, folder = (SYSTEMS | RETRAINED | FOUND)[system]
    script = script.replace("exp/tri3/decode_fmllr", f"exp/tri3/conditions.{test_set}.speaker.fmllr")
    if system in RETRAINED and not (MODEL / "fmllr.basis").exists():
        retrain()
    if folder in TRAIN_EV and not Path(folder, "final.ev").exists():
        run(f"steps_ev/train_ev.sh {TRAIN_EV[folder]} {folder}")
    (graph, options, lm_weights), out = search_of(corpus, test_set), f"{folder}/{name}"
    command = f"{script} --nj 1 --skip-scoring true {CONFIG[corpus]}{options} {graph} {data} {out}"
    cost = run(command)
    print(f"{cost.cpu:.0f} s of CPU, {cost.megabytes:.0f} MB")
    at_best_weight(command, out, graph, read_lists(data / "text"), lm_weights).save(corpus, name)


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    for test_set, system in runs_of(corpus):
        name = f"{test_set}.{system}"
        if re.search(wanted, name) and not Run.path(corpus, f"conditions.{name}").exists():
            decode(corpus, test_set, system)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
