#!/usr/bin/env python3
"""Measures Kaldi's online decoder on exported models, against its own adaptation from the same sentences.

Usage: egs/experiments/streaming.py egs/<corpus>/s5 [<regex of runs>]
A run is named <set>.<utterances enrolled>.<side>, such as cv.2.exported. Stored runs are not repeated.
The recipe's run.sh must have run, and each set needs its wav.scp. egs/experiments/report.py makes the table.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

from bench import enter_recipe, run
from enrolment import Trial, sets_of
from finding import search_of
from hypotheses import Run, at_best_weight

from kaldi_ev import System
from kaldi_ev.files.text import encode_lists, read_lists

AMOUNT, SIDES, _KALDIS = 2, ("online", "exported"), Path("exp/tri3_online")


def search(trial: Trial, model: Path, spk2utt: dict[str, list[str]], lattices: Path) -> None:
    """Run the online decoder on these speakers' utterances, in order."""
    lattices.with_suffix(".list").write_bytes(encode_lists(spk2utt))
    limits = trial.search().replace("--allow-partial=true", "")
    run(
        f"online2-wav-gmm-latgen-faster --config={model}/conf/online_decoding.conf {limits} "
        f"{search_of(trial.corpus, trial.test_set).graph}/HCLG.fst ark:{lattices.with_suffix('.list')} "
        f'scp:data/{trial.test_set}/wav.scp "ark:| gzip -c >{lattices}"'
    )


def decode(trial: Trial, side: str) -> Run:
    """Decode the later utterances. Kaldi's side hears the first ones before them, and adapts to those by itself."""
    trial.prepare()
    first, later = (read_lists(trial.folder / part / "spk2utt") for part in ("first", "later"))
    out = Path(f"exp/streaming/{trial.test_set}.{side}")
    run(f"rm -rf {out}; mkdir -p {out}; touch conf/online_cmvn.conf")
    if side == "online":
        if not (_KALDIS / "conf/online_decoding.conf").exists():
            run(f"steps/online/prepare_online_decoding.sh data/train data/lang exp/tri3_ali {_KALDIS}")
        search(trial, _KALDIS, {speaker: first[speaker] + later[speaker] for speaker in later}, out / "lat.1.gz")
    else:
        system, profiles = System.load("exp/tri3_ev"), trial.profiles()
        for speaker, utterances in later.items():
            system.export(profiles / f"{speaker}.profile", out / "model")
            search(trial, out / "model", {speaker: utterances}, out / f"lat.{speaker}.gz")
    graph, _, lm_weights = search_of(trial.corpus, trial.test_set)
    command = f"egs/experiments/streaming.py egs/{trial.corpus}/s5"
    return at_best_weight(command, str(out), graph, read_lists(trial.folder / "later/text"), lm_weights)


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    for test_set in sets_of(corpus):
        for side in SIDES:
            name = f"{test_set}.{AMOUNT}.{side}"
            if re.search(wanted, name) and not Run.path(corpus, f"enrolment.{name}").exists():
                decode(Trial(corpus, test_set, AMOUNT), side).save(corpus, f"enrolment.{name}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
