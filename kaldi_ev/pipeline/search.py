"""Kaldi's own beam search, from the package kaldi-decoder, on likelihoods that we supply."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ev.options import Pruning
from kaldi_ev.util.arrays import Array

_MIN_ACTIVE = 200


@dataclass(frozen=True)
class BestPath:
    words: list[int]
    pdfs: Array  # one a frame, or none if every path died


def search(fst: Any, likes: Iterable[Array], options: Pruning) -> BestPath:
    """The best path through a graph labelled with pdf-ids plus one, given pieces (t, P) of likelihoods."""
    import kaldi_decoder
    import kaldifst

    least = min(_MIN_ACTIVE, options.max_active - 1)
    config = kaldi_decoder.FasterDecoderOptions(options.beam, options.max_active, least)
    decoder = kaldi_decoder.FasterDecoder(fst, config)
    decoder.init_decoding()
    for piece in likes:
        scaled = np.multiply(piece, np.float32(options.acwt), order="C")  # the decodable does not copy it
        decoder.advance_decoding(kaldi_decoder.DecodableCtc(scaled, decoder.num_frames_decoded()))
    found, path = decoder.get_best_path()
    labels, words = kaldifst.get_linear_symbol_sequence(path)[1:3] if found else ([], [])
    return BestPath(words, np.array(labels, np.int32) - 1)


def constrained(fst: Any, words: list[int]) -> Any:
    """The paths of `fst`, which must be from `by_word`, that say `words`. None if there are none."""
    import kaldifst

    result = kaldifst.compose(fst, kaldifst.make_linear_acceptor(words), match_side="left")
    return result if result.num_states else None


def by_word(fst: Any) -> Any:
    """A copy of the graph with its arcs sorted for `constrained`."""
    import kaldifst

    copy = kaldifst.StdVectorFst(fst)
    kaldifst.arcsort(copy, "olabel")
    return copy
