#!/usr/bin/env python3
"""Stores what the pictures of docs/eigenvoices.md show: vowels and training speakers along the first eigenvoice.

Usage: egs/experiments/first_eigenvoice.py egs/speechocean762/s5
The recipe's run.sh must have run. The space is trained for tri1, whose features start with plain cepstra.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench import Row, enter_recipe, keep, run

from kaldi_ev.files.text import read_pairs
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.util.arrays import Array

FOLDER = Path("exp/first_eigenvoice")
VOWELS, WEIGHTS = ("IY", "AE", "AO"), (-2, 0, 2)
CEPSTRA, MEL_BANDS, LIFTER, LOWEST_HZ, HIGHEST_HZ = 13, 23, 22, 20, 8000  # the defaults of compute-mfcc-feats
PLACES = np.linspace(0, MEL_BANDS - 1, 89)  # the mel bands, and three places between each two


def hertz() -> Array:
    """The frequency of each of PLACES."""
    low, high = np.log1p(np.array([LOWEST_HZ, HIGHEST_HZ]) / 700)
    return 700 * np.expm1(low + (high - low) * (PLACES + 1) / (MEL_BANDS + 1))


def decibels(cepstra: Array) -> Array:
    """The smooth spectrum that the `cepstra` describe, at each of PLACES. Loudness, which is the first, is left out."""
    orders = np.arange(1, CEPSTRA)
    unliftered = cepstra[orders] / (1 + LIFTER / 2 * np.sin(np.pi * orders / LIFTER))
    cosines = np.sqrt(2 / MEL_BANDS) * np.cos(np.pi / MEL_BANDS * np.outer(PLACES + 0.5, orders))
    return 10 / np.log(10) * cosines @ unliftered


def spectra() -> Iterator[Row]:
    """A row of frequencies, and then a row of decibels for each vowel and weight.

    A vowel's cepstra are the average of its Gaussians' means, by their training frames.
    """
    model = load_model(FOLDER / "final.mdl")
    gmm, phones = model.gmm, read_pairs(Path("data/lang/phones.txt"))
    eigenspace = EvFile(FOLDER).bind(gmm, gmm, model.name)
    space, frames = eigenspace.si.space, eigenspace.occupancy[gmm.pdf_of] * gmm.weights
    assert isinstance(space, AdditiveSpace)
    yield "vowel", "weight", *(f"{each:.0f}" for each in hertz())
    for vowel in VOWELS:
        pdfs = model.transitions.pdfs_of([int(n) for name, n in phones.items() if name.split("_")[0] == vowel])
        own = np.flatnonzero(np.isin(gmm.pdf_of, pdfs))
        for weight in WEIGHTS:
            offsets = space.offsets(weight * np.eye(1, space.eigenvalues.size), own)
            cepstra = np.average(gmm.means[own] + offsets * gmm.deviations_of(own), axis=0, weights=frames[own])
            yield vowel, weight, *(f"{each:.2f}" for each in decibels(cepstra))


def speakers() -> list[Row]:
    """A row for each training speaker: the first two weights, the gender and the age."""
    file, labels = EvFile(FOLDER), [read_pairs(Path("data/train", name)) for name in ("spk2gender", "spk2age")]
    places = zip(file.header["speakers"], file.coordinates[:, 0, :2], strict=True)
    return sorted((f"{x:.2f}", f"{y:.2f}", *(each[name] for each in labels)) for name, (x, y) in places)


def main(folder: str) -> None:
    corpus = enter_recipe(folder)
    run(f"kaldi-ev train data/train data/lang exp/tri1_ali {FOLDER}")
    keep(f"vowels-{corpus}", spectra())
    keep(f"voices-{corpus}", speakers())


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 and sys.argv[1][0] != "-" else sys.exit(__doc__)
