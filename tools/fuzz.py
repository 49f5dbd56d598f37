#!/usr/bin/env python3
"""Fuzzes our parsers with atheris (pip install atheris). Anything but a result or KaldiEvError is a fault.

Usage: tools/fuzz.py tables|model|stored [libFuzzer options; the default is ten minutes]
Inputs go to the parsers as bytes or as plain files, so nothing that the fuzzer makes up reaches a shell.
"""

from __future__ import annotations

import contextlib
import io
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import kaldiio
import numpy as np

with atheris.instrument_imports(include=["kaldi_ev"]):
    from kaldi_ev.errors import KaldiEvError
    from kaldi_ev.evaluate.synthetic import transitions
    from kaldi_ev.files import text
    from kaldi_ev.files.source import ByteSource
    from kaldi_ev.kaldi import model_file
    from kaldi_ev.model.gmm import Gmm
    from kaldi_ev.store import profile_file
    from kaldi_ev.store.ev_file import EvFile
    from kaldi_ev.tables import matrices, posterior_tables, specifiers
    from kaldi_ev.tables.table_reader import read_all

STORED = Path(__file__).resolve().parent.parent / "tests/data/v1"
SCRATCH = tempfile.TemporaryDirectory()
FILE = Path(SCRATCH.name) / "input"
TEXT_MODEL = b"""<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 </ForPhones> <State> 0 <PdfClass> 0
<Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State> </TopologyEntry> </Topology>
<Triples> 1 1 0 0 </Triples> <LogProbs> [ 0 -0.7 -0.7 ] </LogProbs> </TransitionModel> <DIMENSION> 1 <NUMPDFS> 1
<DiagGMM> <WEIGHTS> [ 1 ] <MEANS_INVVARS> [ 0 ] <INV_VARS> [ 1 ] </DiagGMM> """


def tables(data: bytes) -> None:
    FILE.write_bytes(data)
    for read in (matrices.read_matrix, matrices.read_vector, *posterior_tables.READERS.values()):
        with contextlib.suppress(KaldiEvError):
            read_all(specifiers.ReadSpec(FILE), read)
    for parse in (text.read_spk2utt, text.read_symbols, text.read_options, text.read_integer_file):
        with contextlib.suppress(KaldiEvError):
            parse(FILE)
    for split in (specifiers.parse_rspecifier, specifiers.parse_wspecifier):
        with contextlib.suppress(KaldiEvError):
            split(data.decode("latin-1"))


def tables_seeds() -> list[bytes]:
    one, half = matrices.encode_integer(1), b"\4\0\0\0?"
    seeds = [
        b"a [ 1 2\n 3 4 ]\nb [ ]\n",
        b"a 1 2 3\nb\n",
        b"a [ 1 0.5 2 0.5 ] [ ]\n",
        b"a 1 1 2 [ 0.5 ]\n",
        b"--a=1 # b\n",
    ]
    seeds += [
        b"a \0B" + one * 3 + half,
        b"a \0B" + one * 3 + matrices.encode_vector(np.ones(2, "f4")),
        b"ark,scp:a,b",
    ]
    for method in (None, 2, 3, 5):
        out = io.BytesIO()
        kaldiio.save_ark(out, {"a": np.eye(9, 2, dtype="f4")}, compression_method=method)
        seeds.append(out.getvalue())
    return seeds


def models(data: bytes) -> None:
    source = ByteSource(io.BytesIO(data), "input", len(data))
    with contextlib.suppress(KaldiEvError):
        source.detect_binary()
        found = model_file.read_model(source)
        assert found.gmm.num_pdfs > found.transitions.ids.pdf.max()
        model_file.encode_model(found.transitions, model_file.Mixtures.of(found.gmm))


def models_seeds() -> list[bytes]:
    gmm = Gmm(np.ones(3), np.zeros((3, 2)), np.ones((3, 2)), [1, 1, 1])
    return [TEXT_MODEL, model_file.encode_model(transitions(1), model_file.Mixtures.of(gmm))]


GMM = model_file.load_model(STORED / "final.mdl").gmm


def stored(data: bytes) -> None:
    FILE.unlink(missing_ok=True)  # the last input may still be mapped
    FILE.write_bytes(data)
    with contextlib.suppress(KaldiEvError):
        file = EvFile(FILE)
        file.bind(GMM, file.sat_model_for(GMM, "the model"), "the model")
    with contextlib.suppress(KaldiEvError):
        profile_file.load_profile(FILE).of_model(GMM)


def stored_seeds() -> list[bytes]:
    return [path.read_bytes() for path in (*STORED.glob("*.ev"), *STORED.glob("*.state"), *STORED.glob("*.profile"))]


def main(name: str, *options: str) -> None:
    target, seeds = {
        "tables": (tables, tables_seeds),
        "model": (models, models_seeds),
        "stored": (stored, stored_seeds),
    }[name]
    corpus = Path(SCRATCH.name) / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(
        [sys.argv[0], str(corpus), "-max_total_time=600", "-timeout=20", "-rss_limit_mb=1500", *options],
        target,
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
