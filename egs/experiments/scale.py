#!/usr/bin/env python3
"""Fits spaces to generated statistics the size of Kaldi's LibriSpeech recipe. Needs 35 GB of disk.

Usage: egs/experiments/scale.py <work-dir> [gaussians=150000] [speakers=1000]
Each speaker has 150,000 frames (25 minutes) on a third of the Gaussians. The statistics are what the
jobs of `acc-train` would write: both sets, with the speakers' regressions.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench import Row, keep, run

from kaldi_ev import Gmm
from kaldi_ev.evaluate.synthetic import transitions
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import encode_lines
from kaldi_ev.kaldi.model_file import Mixtures, encode_model
from kaldi_ev.spaces.build import SpeakerStats
from kaldi_ev.stats.moments import Stats
from kaldi_ev.store.stats_file import StatsWriter
from kaldi_ev.tables.table_writer import TableWriter

DIM, MIXTURE, HIDDEN, UTTERANCES = 40, 25, 60, 20


def generate(work: Path, gaussians: int, speakers: int) -> None:
    """Write a model, the speakers' statistics, and a few aligned utterances under `work`."""
    random = np.random.default_rng(0)
    pdfs = gaussians // MIXTURE // 3 * 3
    means = np.repeat(random.normal(size=(pdfs, DIM)), MIXTURE, axis=0) + random.normal(0, 0.5, (pdfs * MIXTURE, DIM))
    gmm = Gmm(np.full(len(means), 1 / MIXTURE), means, np.ones_like(means), np.full(pdfs, MIXTURE))
    directions = random.normal(0, 0.005, (2, 1, DIM, DIM + 1, HIDDEN))
    noise = random.standard_normal((2 * len(means), DIM), np.float32)
    with Outputs() as outputs:
        outputs.put(work / "ali/final.mdl", encode_model(transitions(pdfs // 3), Mixtures.of(gmm)))
        outputs.put(work / "lang/phones/silence.csl", b"1\n")
        writer = StatsWriter(f"ark:{work}/stats", outputs)
        for speaker in range(speakers):
            regressions = (directions @ random.normal(size=HIDDEN)).astype(np.float32)
            seen = np.flatnonzero(random.random(len(means)) < 1 / 3)
            count = random.exponential(150_000 / len(seen), len(seen)).astype(np.float32)
            both = []
            for regression in regressions[:, 0]:
                offsets = gmm.means[seen] @ regression[:, :-1].T + regression[:, -1]
                scatter = noise[random.integers(len(means)) :][: len(seen)] * np.sqrt(count)[:, None]
                both.append(Stats(seen, count, count[:, None] * offsets + scatter))
            writer.write(f"s{speaker:05}", SpeakerStats(*both, regressions), gmm.fingerprint)
        feats, alignments = TableWriter(f"ark:{work}/feats", outputs), []
        for utterance in range(UTTERANCES):  # 3 s each
            states = (3 * random.integers(pdfs // 3, size=25)[:, None] + np.arange(3)).ravel()
            frames = np.repeat(states, 4)
            feats.write_floats(f"u{utterance}", means[frames * MIXTURE] + random.normal(size=(len(frames), DIM)))
            alignments.append([f"u{utterance}", *(2 * frames + np.tile([1, 1, 1, 2], len(states)))])
        outputs.put(work / "ali.txt", encode_lines(alignments))
        outputs.put(work / "one", encode_lines([["u0", "u0"]]))


def measure(work: Path) -> Iterator[Row]:
    """For three kinds of space, a row with the cost of the fit, the size of final.ev, and the time to adapt."""
    for space in ("tied", "linear", "mllr-b"):
        fit = run(f"kaldi-ev est-space --space={space} lang ali {space} ark:stats", work)
        adapt = f"kaldi-ev adapt --space={space}/final.ev --input=ali ali/final.mdl ark:feats ark:ali.txt ark:/dev/null"
        times = []
        for options in ("--method=ev --output=weights", "--output=gmm --write-trans=ark:/dev/null"):
            one, many = (run(f"{adapt} {options} {which}", work).cpu for which in ("--spk2utt=ark:one", ""))
            times += [f"{one:.2f} s", f"{(many - one) / (UTTERANCES - 1):.3f} s"]
        size = f"{(work / space / 'final.ev').stat().st_size / 1e6:.1f} MB"
        yield f"`{space}`", f"{fit.cpu:.0f} s", f"{fit.megabytes:.0f} MB", size, *times[:2], times[3]


def main(folder: str, gaussians: str = "150000", speakers: str = "1000") -> None:
    work = Path(folder).resolve()
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "stats").exists():
        generate(work, int(gaussians), int(speakers))
    keep(f"scale-{gaussians}-{speakers}", measure(work))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
