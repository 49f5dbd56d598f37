"""Kaldi's decision tree, which gives the pdf of a phone's state in a context of other phones."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ev.files import limits
from kaldi_ev.files.inputs import read_object
from kaldi_ev.files.source import ByteSource

_PDF_CLASS = -1  # the key of a question about the state. The others are places in the window of phones


class _Question(NamedTuple):
    """A node that goes on by the value of `key`: to its entry of `answers`, or else to `otherwise`."""

    key: int
    answers: dict[int, _Node]
    otherwise: _Node


_Node = _Question | int | None


@dataclass(frozen=True)
class ContextTree:
    """A tree over windows of `width` phones, of which the one at `centre` is spoken."""

    width: int
    centre: int
    root: _Node

    @staticmethod
    def load(path: Path) -> ContextTree:
        """Read the file `tree` of a model directory, binary or text."""
        return read_object(path, _read_tree)

    def pdf(self, window: tuple[int, ...], pdf_class: int) -> int | None:
        """The pdf-id, or None if the tree has none. The phone 0 stands beyond the ends of an utterance."""
        node = self.root
        while isinstance(node, _Question):
            node = node.answers.get(pdf_class if node.key == _PDF_CLASS else window[node.key], node.otherwise)
        return node


def _read_tree(source: ByteSource) -> ContextTree:
    source.expect("ContextDependency")
    width = source.count("phones of context", limits.MAX_CONTEXT)
    centre = source.count("as the central phone", width - 1)
    source.expect("ToPdf")
    try:
        root = _read_node(source, width)
    except RecursionError:
        source.fail("the tree is damaged, or too deep")
    source.expect("EndContextDependency")
    return ContextTree(width, centre, root)


def _read_node(source: ByteSource, width: int) -> _Node:
    kind = source.expect("NULL", "CE", "TE", "SE")
    if kind in ("NULL", "CE"):
        return source.integer() if kind == "CE" else None
    if not _PDF_CLASS <= (key := source.integer()) < width:
        source.fail(f"the tree is damaged: it asks about the key {key}")
    if kind == "TE":
        size = struct.unpack("<xI", source.read(5))[0] if source.binary else source.integer()
        source.expect("(")
        table = {value: _read_node(source, width) for value in range(source.within(size, "phones", limits.MAX_COUNT))}
        source.expect(")")
        return _Question(key, table, None)
    if source.binary:
        values = np.frombuffer(source.read(4 * source.count("phones")), "<i4").tolist()
    else:
        values = [source.parse_integer(word) for word in source.bracketed().split()]
    source.expect("{")
    yes, no = _read_node(source, width), _read_node(source, width)
    source.expect("}")
    return _Question(key, dict.fromkeys(values, yes), no)
