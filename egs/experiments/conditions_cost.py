#!/usr/bin/env python3
"""Measures what simulated speakers cost: in decoding single utterances, and in training.

Usage: egs/experiments/conditions_cost.py egs/mini_librispeech/s5 [decoding|training]...
The recipe's run.sh must have run, and the machine must be idle. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from bench import CONFIG, Row, enter_recipe, keep, run
from decodes import BASIS_50, OURS, UNSCORED
from finding import search_of, write_data
from threadpoolctl import threadpool_limits

from kaldi_ev.cli import main as cli
from kaldi_ev.files.text import read_pairs
from kaldi_ev.pipeline import training
from kaldi_ev.spaces.eigenspace import Eigenspace


def decoding(corpus: str) -> Iterator[Row]:
    """For each set, the CPU time and the memory of our decode of its cold utterances, and those of Kaldi's."""
    for test_set in ("dev", "cv"):
        own = {utt: utt for utt in read_pairs(f"data/{test_set}/utt2spk")}
        data = write_data(Path("data", test_set), Path(f"data/cost_{test_set}"), own, own)
        graph, options, _ = search_of(corpus, test_set)
        ours, kaldis = (
            run(f"{script} {UNSCORED} {CONFIG[corpus]}{options} {graph} {data} {folder}/cost_{test_set}")
            for script, folder in ((OURS, "exp/tri3_ev"), (BASIS_50, "exp/tri3"))
        )
        yield test_set, *(f"{value:.0f}" for value in (ours.cpu, kaldis.cpu, ours.megabytes, kaldis.megabytes))


def repeated(times: int) -> tuple[str, str]:
    """A data and an alignment directory with the training set so many `times`, each under other names."""
    data, ali = f"data/cost_train{times}", f"exp/cost_ali{times}"
    run(f"""mkdir -p {data} {ali}; cp exp/tri3_ali/{{final.*,tree,*_opts}} {ali}; echo {times} >{ali}/num_jobs
        for name in utt2spk feats.scp cmvn.scp; do
          for copy in $(seq -w {times}); do
            awk -v c=$copy -v n=$name '{{ $1 = c $1; if (n == "utt2spk") $2 = c $2; print }}' data/train/$name
          done >{data}/$name
        done
        for copy in $(seq -w {times}); do
          gunzip -c exp/tri3_ali/ali.*.gz | copy-int-vector ark:- ark,t:- | sed s/^/$copy/ |
            gzip >{ali}/ali.${{copy#0}}.gz
          cat exp/tri3_ali/trans.* | copy-feats ark:- ark,t:- | sed "/\\[/ s/^/$copy/" >{ali}/trans.${{copy#0}}
        done""")
    return data, ali


def learning(_corpus: str) -> Iterator[Row]:
    """For the training set and for ten times as much, the CPU time of `kaldi-ev train`, and of its simulation."""
    simulate, seconds = training.with_environments, []

    def timed(*arguments: Any) -> Eigenspace:
        start = time.process_time()
        result = simulate(*arguments)
        seconds.append(time.process_time() - start)
        return result

    for times in (1, 10):
        (data, ali), start = repeated(times), time.process_time()
        with mock.patch.object(training, "with_environments", timed), threadpool_limits(1):
            if cli.run(["train", data, "data/lang", ali, f"{ali}_ev"]):
                sys.exit("training failed")
        yield times, f"{time.process_time() - start:.0f}", f"{seconds[-1]:.1f}"


PARTS = {"decoding": decoding, "training": learning}


def main(folder: str, *parts: str) -> None:
    corpus = enter_recipe(folder)
    for part in parts or PARTS:
        keep(f"conditions-{part}", PARTS[part](corpus))


if __name__ == "__main__":
    is_usable = len(sys.argv) > 1 and sys.argv[1][0] != "-" and set(sys.argv[2:]) <= {*PARTS}
    main(*sys.argv[1:]) if is_usable else sys.exit(__doc__)
