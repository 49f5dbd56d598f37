#!/usr/bin/env python3
"""Time and memory of `kaldi-ev train` on generated speakers of one utterance each, and on ten times as many.

Usage: egs/experiments/many_speakers.py <work-dir> [speakers=10000] [gaussians=960] [dimensions=13]
"""

from __future__ import annotations

import gzip
import sys
from pathlib import Path

import numpy as np
from bench import keep, run

from kaldi_ev import Gmm
from kaldi_ev.evaluate.synthetic import transitions
from kaldi_ev.files.text import encode_lines
from kaldi_ev.kaldi.model_file import Mixtures, encode_model
from kaldi_ev.tables.matrices import encode_integers, encode_matrix

MIXTURE, HIDDEN, PHONES_SAID, STATE_FRAMES = 8, 20, 25, 4  # an utterance lasts 3 s


def generate(work: Path, speakers: int, gaussians: int, dim: int) -> None:
    """Write a model, alignments and features under `work`.

    data/some has the first `speakers` speakers, and data/all ten times as many.
    """
    random, phones = np.random.default_rng(0), gaussians // MIXTURE // 3
    means = np.repeat(random.normal(size=(3 * phones, dim)), MIXTURE, axis=0)
    means += random.normal(0, 0.5, means.shape)
    gmm = Gmm(np.full(len(means), 1 / MIXTURE), means, np.ones_like(means), np.full(3 * phones, MIXTURE))
    directions = random.normal(0, 0.01, (dim, dim, HIDDEN))
    for folder in ("ali", "lang/phones", "data/some", "data/all"):
        (work / folder).mkdir(parents=True)
    places = {}
    with (work / "feats.ark").open("wb") as feats, gzip.open(work / "ali/ali.1.gz", "wb", 1) as alignments:
        for key in (f"u{number:07}" for number in range(10 * speakers)):
            states = (3 * random.integers(phones, size=PHONES_SAID)[:, None] + np.arange(3)).ravel()
            pdfs = np.repeat(states, STATE_FRAMES)
            frames = means[pdfs * MIXTURE + random.integers(MIXTURE, size=len(pdfs))]
            frames += frames @ (directions @ random.normal(size=HIDDEN)) + random.normal(size=frames.shape)
            places[key] = f"feats.ark:{feats.tell() + len(key) + 1}"
            feats.write(f"{key} \0B".encode() + encode_matrix(frames.astype(np.float32)))
            ids = 2 * pdfs + np.tile([1] * (STATE_FRAMES - 1) + [2], len(states))
            alignments.write(f"{key} \0B".encode() + encode_integers(ids))
    for name, keys in (("some", list(places)[:speakers]), ("all", list(places))):
        (work / "data" / name / "feats.scp").write_bytes(encode_lines([key, places[key]] for key in keys))
        (work / "data" / name / "utt2spk").write_bytes(encode_lines([key, key] for key in keys))
    (work / "lang/phones/silence.csl").write_text("1\n")
    (work / "ali/cmvn_opts").write_text("--norm-means=false\n")
    (work / "ali/delta_opts").write_text("--delta-order=0\n")
    (work / "ali/final.mdl").write_bytes(encode_model(transitions(phones), Mixtures.of(gmm)))


def main(folder: str, speakers: str = "10000", gaussians: str = "960", dim: str = "13") -> None:
    work = Path(folder).resolve() / f"{speakers}-{gaussians}-{dim}"
    if not (work / "ali/final.mdl").exists():
        generate(work, int(speakers), int(gaussians), int(dim))
    counts = {"some": int(speakers), "all": 10 * int(speakers)}
    costs = {count: run(f"kaldi-ev train data/{name} lang ali ev_{name}", work) for name, count in counts.items()}
    rows = [(f"{count:,}", f"{cost.cpu:.0f} s", f"{cost.megabytes:.0f} MB") for count, cost in costs.items()]
    keep(f"speakers-{work.name}", rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
