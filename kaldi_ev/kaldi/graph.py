"""A graph directory: HCLG.fst, checked against the model and relabelled with pdfs, and its words."""

import shutil
import struct
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import open_input
from kaldi_ev.files.outputs import writing
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.source import ByteSource
from kaldi_ev.files.text import read_integer_file, read_symbols
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.util.arrays import Array

_MAGIC = struct.pack("<i", 2125659606)
# OpenFst's `const` type ends with its states and then its arcs, in fields of four bytes. A state is (final weight,
# first arc, arcs, input epsilons, output epsilons), and an arc is (input, output, weight, next state).
_ARC_BYTES, _STATE_BYTES = 16, 20


@dataclass(frozen=True)
class Graph:
    """A decoding graph whose input labels are pdf-ids plus one, and its words by number."""

    fst: Any
    words: dict[int, str]


def _mismatch(folder: Path, model: KaldiModel) -> KaldiEvError:
    return KaldiEvError(f"{folder} was not made for {model.name}; run utils/mkgraph.sh for this model")


def check_graph(folder: Path, model: KaldiModel) -> bytes:
    """Check that a directory's HCLG.fst is whole and was made for `model`. Returns its type, b"const" or b"vector".

    The arcs of a `vector` graph are not checked here, because that needs the copy that `load_graph` makes.
    """
    path = require(folder, "HCLG.fst", "a graph directory")
    if present(folder / "num_pdfs") and read_integer_file(folder / "num_pdfs") != [model.gmm.num_pdfs]:
        raise _mismatch(folder, model)
    kind = _header(path)[0]
    if kind == b"const" and not _fits(*_map_states_and_arcs(path, path, "r"), model):
        raise _mismatch(folder, model)
    return kind


def load_graph(folder: Path, model: KaldiModel) -> Graph:
    """Read the graph and the words of a graph directory, checked against `model`."""
    import kaldifst

    kind, path = check_graph(folder, model), folder / "HCLG.fst"
    words = read_symbols(require(folder, "words.txt", "a graph directory"))
    with writing("a temporary copy of the graph"), tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "graph.fst"
        if kind == b"const":
            shutil.copyfile(path, copy)
        elif (fst := kaldifst.StdVectorFst.read(str(path))) is not None:
            kaldifst.StdConstFst(fst).write(str(copy))
        else:
            raise KaldiEvError(f"{path} is truncated or damaged")
        states, arcs = _map_states_and_arcs(copy, path, "r+")
        if not _fits(states, arcs, model):
            raise _mismatch(folder, model)
        for unknown in set(np.unique(arcs[:, 1]).tolist()) - words.keys() - {0}:
            raise KaldiEvError(f"{folder / 'words.txt'} has no word number {unknown}, which {path} uses")
        arcs[:, 0] = model.transitions.ids.pdf[arcs[:, 0]] + 1
        fst = kaldifst.StdFst.read(str(copy))
    if fst is None:
        raise KaldiEvError(f"{path} is truncated or damaged")
    return Graph(fst, words)


def _string(source: ByteSource) -> bytes:
    return source.read(source.within(struct.unpack("<i", source.read(4))[0], "letters in a name", 100))


def _header(path: Path) -> tuple[bytes, int, int]:
    """The FST's type, number of states and number of arcs."""
    with open_input(path) as source:
        if source.peek(4) != _MAGIC:
            source.fail("not a binary OpenFst file")
        source.read(4)
        kind, arc_type = _string(source), _string(source)
        if kind not in (b"const", b"vector") or arc_type != b"standard":
            source.fail(f"an FST of type {kind!r} with {arc_type!r} arcs; a const or vector one is needed")
        start, states, arcs = struct.unpack("<16xqqq", source.read(40))
        if not 0 <= start < states <= path.stat().st_size:
            source.fail("the graph is empty, truncated or damaged")
    return kind, states, arcs


def _map_states_and_arcs(copy: Path, path: Path, mode: Literal["r", "r+"]) -> tuple[Array, Array]:
    """The memory-mapped states and arcs of the `const` FST in `copy`, checked because the decoder trusts them."""
    _, num_states, num_arcs = _header(copy)
    offset = copy.stat().st_size - _ARC_BYTES * num_arcs
    if num_arcs < 1 or offset < _STATE_BYTES * num_states:
        raise KaldiEvError(f"{path} is truncated or has no arcs")
    arcs = np.memmap(copy, "<i4", mode, offset, (num_arcs, 4))
    for padding in range(0, min(16, offset - _STATE_BYTES * num_states), 4):  # an aligned file has some
        states = np.memmap(copy, "<i4", "r", offset - padding - _STATE_BYTES * num_states, (num_states, 5))
        ends = np.cumsum(states[:, 2], dtype=np.int64)
        whole = ends[-1] == num_arcs and states[:, 2].min() >= 0 and (ends - states[:, 2] == states[:, 1]).all()
        if whole and arcs[:, [0, 1, 3]].min() >= 0 and arcs[:, 3].max() < num_states:
            return states, arcs
    raise KaldiEvError(f"{path} is truncated or damaged")


def _fits(states: Array, arcs: Array, model: KaldiModel) -> bool:
    """Whether sampled pairs of consecutive arcs are steps that the model's HMMs allow."""
    if arcs[:, 0].max() > model.transitions.num_ids:
        return False
    first = arcs[:: max(len(arcs) // 500, 1)]
    first = first[(first[:, 0] > 0) & (states[first[:, 3], 2] > 0)]
    following = arcs[states[first[:, 3], 1], 0]
    pairs = np.stack([first[:, 0], following], axis=1)[following > 0]
    illegal, steps = np.sum([(0, 0), *map(model.transitions.illegal_steps, pairs)], axis=0)
    return bool(illegal <= 0.2 * steps)
