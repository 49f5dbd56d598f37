#!/usr/bin/env python3
"""Measures what profiles cost: making one from ten sentences, and decoding with them. It needs an idle machine.

Usage: egs/experiments/enrolment_cost.py egs/<corpus>/s5
The recipe's run.sh must have run. egs/experiments/report.py makes the table.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

from bench import CONFIG, Row, enter_recipe, keep, run
from enrolment import AMOUNTS, Trial, sets_of
from finding import search_of, write_data

from kaldi_ev.files.text import read_lists, read_pairs

_SENTENCES, _SPEAKERS = 10, 5


def making(trial: Trial) -> tuple[str, str]:
    """The most seconds that `kaldi-ev enrol` takes for one of a few speakers, and their largest profile in MB."""
    source, data, costs = Path("data", trial.test_set), trial.folder / "ten", []
    speakers = [each for each in read_lists(source / "spk2utt").items() if len(each[1]) >= _SENTENCES]
    for speaker, utterances in speakers[:_SPEAKERS]:
        write_data(source, data, {utt: utt for utt in utterances[:_SENTENCES]}, read_pairs(source / "utt2spk"))
        seconds = run(f"kaldi-ev enrol exp/tri3_ev {trial.lang} {data} {data}").wall
        costs.append((seconds, (data / f"{speaker}.profile").stat().st_size / 1e6))
    seconds, megabytes = map(max, zip(*costs, strict=True))
    return f"{seconds:.1f}", f"{megabytes:.2f}"


def rows(corpus: str) -> Iterator[Row]:
    """For each set: those two figures, and the CPU seconds of Kaldi's unadapted search and of --profile-only."""
    for test_set in sets_of(corpus):
        trial, out = Trial(corpus, test_set, AMOUNTS[-1]), Path("exp/tri3_ev/enrolment_cost")
        graph, options, _ = search_of(corpus, test_set)
        trial.prepare()
        out.mkdir(exist_ok=True)
        theirs = run(trial.search_by_kaldi("unadapted", graph, out)).cpu
        script = f"steps_ev/decode_ev.sh --nj 1 --skip-scoring true {CONFIG[corpus]}{options} --profile-only true"
        ours = run(f"rm -r {out}; {script} --profiles {trial.profiles()} {graph} {trial.folder}/later {out}").cpu
        yield test_set, *making(trial), f"{theirs:.1f}", f"{ours:.1f}"


def main(folder: str) -> None:
    corpus = enter_recipe(folder)
    keep(f"enrolment-cost-{corpus}", rows(corpus))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 and sys.argv[1][0] != "-" else sys.exit(__doc__)
