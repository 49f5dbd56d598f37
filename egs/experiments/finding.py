#!/usr/bin/env python3
"""Measures --find-speakers on a recipe's test set, with the utterances renamed at random.

Usage: egs/experiments/finding.py egs/<corpus>/s5 [<parts>...]
The parts are time, baselines, unlabelled and scale, or by default all four. Two, time and scale, need an idle machine.
A part may also be cv, noise, room or phone, which groups the test set of that name under data/.
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import random
import resource
import shutil
import sys
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from bench import CONFIG, LM_WEIGHTS, TEST_SET, enter_recipe, keep, run
from hypotheses import Run, at_best_weight
from threadpoolctl import threadpool_limits

from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_lists, read_pairs
from kaldi_ev.speakers.grouping import group_speakers
from kaldi_ev.speakers.plda import Voiceprints
from kaldi_ev.store.ev_file import EvFile

OURS, FIND = "steps_ev/decode_ev.sh", "steps_ev/decode_ev.sh --find-speakers true"
DATA = Path("data/finding")
CONDITIONS = "cv", "noise", "room", "phone"
# A job runner that notes the CPU time of each job that a decode would run without finding speakers too.
TIMING_RUNNER = """case "$*" in *log/find_* | *_lattices.JOB.log*) exec utils/run.pl "$@" ;; esac
TIMEFORMAT='%U %S'
{ time utils/run.pl "$@" 2>&3; } 3>&2 2>>data/finding/job_times
"""


class Search(NamedTuple):
    """How a test set is decoded and scored."""

    graph: str
    options: str
    lm_weights: range


def search_of(corpus: str, test_set: str) -> Search:
    """The search for a test set of the recipe. Only cv has a grammar of its own."""
    if test_set == "cv":
        return Search("exp/tri3/graph_cv", " --acwt 0.04", range(15, 41))
    return Search("exp/tri3/graph", "", LM_WEIGHTS[corpus])


class Experiment:
    """The parts, on a test set of the recipe that is the working directory: the usual one, or a `condition`."""

    def __init__(self, corpus: str, condition: str = "") -> None:
        self.corpus, self.source = corpus, Path(f"data/{condition}" if condition else TEST_SET[corpus])
        self.speaker_of = read_pairs(self.source / "utt2spk")
        numbers = random.Random(0).sample(range(10**6), len(self.speaker_of))
        self.alias = {utt: f"u{number:06}" for utt, number in zip(self.speaker_of, numbers, strict=True)}
        self.cold = write_data(self.source, DATA / f"{self.source.name}_cold", self.alias, self.alias)
        self.search = search_of(corpus, self.source.name)

    def decode(self, name: str, script: str, data: Path, system: str = "exp/tri3_ev", jobs: int = 1) -> float:
        """Decode `data`, store the hypotheses under the test set's own keys, and return the CPU time."""
        out, (graph, options, lm_weights) = f"{system}/finding.{name}", self.search
        command = f"{script} --nj {jobs} --skip-scoring true {CONFIG[self.corpus]}{options} {graph} {data} {out}"
        cpu = run(command).cpu
        best = at_best_weight(command, out, graph, read_lists(data / "text"), lm_weights)
        original = {alias: utt for utt, alias in self.alias.items()}
        words = {original.get(key, key): said for key, said in best.hypotheses.items()}
        found = Run.scored(command, read_lists(self.source / "text"), words, lm_weight=best.lm_weight)
        found.save(self.corpus, f"finding.{name}")
        return cpu

    def quality(self, utt2spk: Path) -> tuple[int, str, str]:
        """The number of speakers in a found directory's `utt2spk`, their purity, and their coverage."""
        found = {key.rpartition("-")[2]: speaker for key, speaker in read_pairs(utt2spk).items()}
        return grouping_quality([found[alias] for alias in self.alias.values()], list(self.speaker_of.values()))

    def time(self) -> None:
        """No labels, and what finding the speakers adds to the CPU time of the decode's own jobs.

        Both times are from one run, since two runs differ by more than that. All but those jobs counts as added.
        """
        (DATA / "timed.sh").write_text(TIMING_RUNNER)
        (DATA / "job_times").unlink(missing_ok=True)
        total = self.decode("found", f"{FIND} --cmd 'bash {DATA}/timed.sh'", self.cold, jobs=2)
        decoding = sum(map(float, (DATA / "job_times").read_text().split()))
        run(f"kaldi-ev find-speakers exp/tri3_ev {self.cold} {DATA}/found")
        times = f"{decoding:.1f}", f"{total - decoding:.1f}"
        keep(f"finding-labelled-{self.corpus}", [(*times, *self.quality(DATA / "found/utt2spk"))])

    def baselines(self) -> None:
        """Cold utterances, and both sides with the true labels."""
        self.decode("labels", OURS, self.source)
        self.decode("cold", OURS, self.cold)
        self.decode("fmllr", "steps/decode_fmllr.sh", self.source, "exp/tri3")

    def condition(self) -> None:
        """Speech unlike the training data: the groups. conditions.py has the errors."""
        found = DATA / f"{self.source.name}_found"
        run(f"kaldi-ev find-speakers exp/tri3_ev {self.cold} {found}")
        speakers = len(set(self.speaker_of.values()))
        keep(f"finding-set-{self.source.name}", [(speakers, *self.quality(found / "utt2spk"))])

    def unlabelled(self) -> None:
        """A space from training utterances that are each their own speaker, with their own mean and no transform."""
        own = {utt: utt for utt in read_pairs("data/train/utt2spk")}
        train = write_data(Path("data/train"), DATA / "train", own, own)
        shutil.rmtree("exp/tri3_ali_bare", ignore_errors=True)
        shutil.copytree("exp/tri3_ali", "exp/tri3_ali_bare", ignore=shutil.ignore_patterns("trans.*", "final.ev"))
        run(f"steps_ev/train_ev.sh {train} data/lang exp/tri3_ali_bare exp/tri3_unlabelled")
        run(f"kaldi-ev find-speakers exp/tri3_unlabelled {self.cold} {DATA}/found_unlabelled")
        keep(f"finding-unlabelled-{self.corpus}", [self.quality(DATA / "found_unlabelled/utt2spk")])

    def scale(self) -> None:
        """Grouping many voiceprints, each size in a process of its own."""
        rows = []
        for utterances in (100_000, 1_000_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append(pool.submit(group_generated, Path("exp/tri3_ev").resolve(), utterances).result())
        keep(f"finding-scale-{self.corpus}", rows)


def write_data(source: Path, target: Path, names: Mapping[str, str], labels: Mapping[str, str]) -> Path:
    """Write the utterances of `source` that have new `names` as `target`, with these `labels` and their means."""
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    tables = {"utt2spk": labels} | {name: read_keyed(source / name) for name in ("feats.scp", "text")}
    for name, table in tables.items():
        (target / name).write_bytes(encode_lines(by_key({names[utt]: table[utt] for utt in names}).items()))
    run(f"utils/utt2spk_to_spk2utt.pl {target}/utt2spk >{target}/spk2utt")
    stats = f"ark,scp:{target}/cmvn.ark,{target}/cmvn.scp"
    run(f"compute-cmvn-stats --spk2utt=ark:{target}/spk2utt scp:{target}/feats.scp {stats}")
    return target


def grouping_quality(found: object, true: object) -> tuple[int, str, str]:
    """The number of groups `found`, their purity and their coverage of the `true` speakers.

    Purity is the share of an utterance's group that is its own speaker's. Coverage is the share of its speaker's
    utterances that are in its group. Both are averaged over the utterances.
    """
    groups, speakers = (np.unique(each, return_inverse=True)[1] for each in (found, true))
    pairs, counts = np.unique(np.c_[groups, speakers], axis=0, return_counts=True)
    shares = (counts**2 / np.bincount(each)[pairs[:, side]] for side, each in enumerate((groups, speakers)))
    return groups.max() + 1, *(f"{share.sum() / len(groups):.3f}" for share in shares)


def group_generated(ev_dir: Path, utterances: int) -> tuple[object, ...]:
    """Draw voiceprints from the space's own PLDA, 20 a speaker, and group them. Gives the cost and the quality."""
    plda, draw = EvFile(ev_dir).plda(), np.random.default_rng(0)
    speakers, frames = draw.permutation(utterances) // 20, draw.integers(60, 250, utterances)
    centres = draw.multivariate_normal(plda.mean, plda.between, utterances // 20, check_valid="ignore")
    vectors, gaps = np.empty((2, utterances, len(plda.mean)), np.float32)
    for rows in np.array_split(np.arange(utterances), 100):
        noise, of_halves = draw.multivariate_normal(0 * plda.mean, plda.within, (2, len(rows)))
        vectors[rows] = centres[speakers[rows]] + noise / np.sqrt(plda.reliability(frames[rows]))[:, None]
        gaps[rows] = of_halves * np.sqrt(2 / plda.reliability(frames[rows] / 2))[:, None]
    with threadpool_limits(1):
        start = time.process_time()
        found = group_speakers(plda, Voiceprints(vectors, frames), gaps)
        seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return utterances, f"{seconds:.1f}", f"{megabytes:.0f}", *grouping_quality(found, speakers)


PARTS = "time", "baselines", "unlabelled", "scale"


def main(folder: str, *parts: str) -> None:
    corpus = enter_recipe(folder)
    for part in parts or PARTS:
        if part in CONDITIONS:
            Experiment(corpus, part).condition()
        else:
            getattr(Experiment(corpus), part)()


if __name__ == "__main__":
    is_usable = len(sys.argv) > 1 and sys.argv[1][0] != "-" and set(sys.argv[2:]) <= {*PARTS, *CONDITIONS}
    main(*sys.argv[1:]) if is_usable else sys.exit(__doc__)
