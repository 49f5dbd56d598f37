"""final.mdl: a transition model and one mixture of diagonal Gaussians a pdf."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.files.inputs import read_object
from kaldi_ev.files.source import ByteSource
from kaldi_ev.kaldi.transitions import Transitions, encode_transitions, read_transitions
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.tables.matrices import describe, encode_integer, encode_matrix, encode_vector, read_matrix, read_vector
from kaldi_ev.util.arrays import Array, edges, gaussian_blocks

_OTHER_MODELS = {
    b"<Nnet3>": "an nnet3 neural network",
    b"<Nnet>": "an nnet1 or nnet2 neural network",
    b"<SGMM": "an SGMM",
    b"<FullGMM": "a full-covariance UBM",
    b"<DiagGMM": "a single mixture, such as a UBM",
    b"ContextDependency": "a decision tree",
}


@dataclass(frozen=True)
class Mixtures:
    """All the pdfs' Gaussians as Kaldi stores them, so that what is read can be written back bit for bit."""

    sizes: Array
    gconsts: Array
    weights: Array
    means_invvars: Array
    inv_vars: Array

    @staticmethod
    def of(gmm: Gmm) -> Mixtures:
        """The Gaussians of `gmm` in Kaldi's form, with the gconsts computed."""
        table = gmm.score_table()
        return Mixtures(gmm.sizes, table[:, -1], gmm.weights, table[:, : gmm.dim], 1 / gmm.variances)

    def gmm(self) -> Gmm:
        """The same Gaussians as a `Gmm`, with means and variances."""
        return Gmm(self.weights, self.means_invvars / self.inv_vars, 1 / self.inv_vars, self.sizes)


@dataclass(frozen=True)
class KaldiModel:
    """The contents of a model file such as final.mdl. `name` says where it was read from, for messages."""

    name: str
    transitions: Transitions
    gmm: Gmm


def _refuse_other_model(source: ByteSource) -> None:
    head = source.peek(64).lstrip()
    for mark, kind in _OTHER_MODELS.items():
        if head.startswith(mark):
            source.fail(f"this is {kind}; a GMM-HMM model (as gmm-info reads) is needed")


def read_mixtures(source: ByteSource) -> Mixtures:
    """Read the Gaussians that follow a model's transitions. An entry that --output=gmm wrote has the same form."""
    _refuse_other_model(source)
    source.expect("<DIMENSION>")
    dim = source.count("dimensions")
    source.expect("<NUMPDFS>")
    pdfs = [_read_pdf(source, dim, pdf) for pdf in range(source.count("pdfs"))]
    if not pdfs or not dim:
        source.fail("the model has no pdfs")
    with np.errstate(all="ignore"):
        dtype = pdfs[0][1].dtype if source.binary else np.float32
        columns = (np.concatenate(column).astype(dtype, copy=False) for column in zip(*pdfs, strict=True))
        gconsts, weights, means_invvars, inv_vars = columns
        sizes = np.array([len(pdf[1]) for pdf in pdfs])
        for block in gaussian_blocks(len(weights)):
            precisions, shares = inv_vars[block], weights[block]
            usable = (precisions > 1e-15) & (precisions < 1e15) & (np.abs(means_invvars[block] / precisions) < 1e9)
            if not (usable.all() and (shares >= 0).all() and (shares < 1e6).all()):
                source.fail("the model is damaged: a weight, mean or variance is NaN or out of range")
    return Mixtures(sizes, gconsts, weights, means_invvars, inv_vars)


def _read_pdf(source: ByteSource, dim: int, pdf: int) -> tuple[Array, Array, Array, Array]:
    """Read one pdf: its gconsts, weights, means times inverse variances, and inverse variances."""
    outer, source.entry = source.entry, source.entry or f"pdf {pdf}"
    source.expect("<DiagGMM>", "<DiagGMMBegin>")
    gconsts = None
    if source.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        gconsts = read_vector(source)
        source.expect("<WEIGHTS>")
    weights = read_vector(source)
    source.expect("<MEANS_INVVARS>")
    means_invvars = read_matrix(source)
    source.expect("<INV_VARS>")
    inv_vars = read_matrix(source)
    source.expect("</DiagGMM>", "<DiagGMMEnd>")
    if not len(weights) or not means_invvars.shape == inv_vars.shape == (len(weights), dim):
        source.fail(f"the model is damaged: {len(weights)} weights, but means of shape {means_invvars.shape}")
    if gconsts is None or len(gconsts) != len(weights):
        gconsts = np.zeros_like(weights)  # Kaldi recomputes them on reading, and so do we
    source.entry = outer
    return gconsts, weights, means_invvars, inv_vars


def read_model(source: ByteSource) -> KaldiModel:
    """Read a whole GMM-HMM model from a source whose binary mark, if any, has been consumed."""
    _refuse_other_model(source)
    if not source.peek(64).lstrip().startswith(b"<TransitionModel>"):
        source.fail(f"expected a model such as final.mdl, found {describe(source)}")
    source.token()
    transitions = read_transitions(source)
    mixtures = read_mixtures(source)
    if transitions.num_pdfs > len(mixtures.sizes):
        source.fail(f"the transitions use {transitions.num_pdfs} pdfs, and there are {len(mixtures.sizes)}")
    if not source.binary:
        with np.errstate(over="ignore"):
            transitions = replace(transitions, log_probs=transitions.log_probs.astype(np.float32))
    return KaldiModel(source.name, transitions, mixtures.gmm())


def read_any_gmm(source: ByteSource) -> Gmm:
    """Read either a whole model or an entry that --output=gmm wrote, and return its Gaussians."""
    whole = source.peek(64).lstrip().startswith(b"<TransitionModel>")
    return read_model(source).gmm if whole else read_mixtures(source).gmm()


def load_model(name: str | Path) -> KaldiModel:
    """Read the model in a file or any other rxfilename."""
    return read_object(name, read_model)


def encode_mixtures(mixtures: Mixtures, binary: bool = True) -> Iterator[bytes]:
    """Yield, in pieces, the part of a model file that follows the transitions, as `read_mixtures` reads it."""
    yield b"<DIMENSION> " + encode_integer(mixtures.inv_vars.shape[1], binary)
    yield b"<NUMPDFS> " + encode_integer(len(mixtures.sizes), binary)
    bounds = edges(mixtures.sizes).tolist()
    for pdf in map(slice, bounds, bounds[1:]):
        yield b"<DiagGMM> <GCONSTS> %b<WEIGHTS> %b<MEANS_INVVARS> %b<INV_VARS> %b</DiagGMM> " % (
            encode_vector(mixtures.gconsts[pdf], binary),
            encode_vector(mixtures.weights[pdf], binary),
            encode_matrix(mixtures.means_invvars[pdf], binary),
            encode_matrix(mixtures.inv_vars[pdf], binary),
        )
    if not binary:
        yield b"\n"


def encode_model(transitions: Transitions, mixtures: Mixtures) -> bytes:
    """The bytes of a whole binary model file."""
    return b"".join([b"\0B", encode_transitions(transitions), *encode_mixtures(mixtures)])
