"""Kaldi's own beam search, from the package kaldi-decoder, on likelihoods that we supply."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kaldi_ev.pipeline.plan import Search
from kaldi_ev.util.arrays import Array

_MIN_ACTIVE = 200


class BestPath(NamedTuple):
    """The word-ids of a search's best path, and its pdf-id for each frame. Both are empty if no path survived.

    `is_whole` says that the path reaches an end of the graph.
    """

    words: list[int]
    pdfs: Array
    is_whole: bool = True


def search(fst: Any, likes: Iterable[Array], limits: Search) -> BestPath:
    """The best path through a graph whose input labels are pdf-ids plus one, by Kaldi's FasterDecoder.

    `likes` are one utterance's unscaled log-likelihoods, in consecutive pieces. The path may end in any state if none
    reaches a final one.
    """
    import kaldi_decoder
    import kaldifst

    min_active = min(limits.min_active or _MIN_ACTIVE, limits.max_active - 1)
    config = kaldi_decoder.FasterDecoderOptions(limits.beam, limits.max_active, min_active)
    decoder = kaldi_decoder.FasterDecoder(fst, config)
    decoder.init_decoding()
    for piece in likes:
        scaled = np.multiply(piece, np.float32(limits.acwt), order="C")  # the decodable does not copy it
        decoder.advance_decoding(kaldi_decoder.DecodableCtc(scaled, decoder.num_frames_decoded()))
    found, path = decoder.get_best_path()
    labels, words = kaldifst.get_linear_symbol_sequence(path)[1:3] if found else ([], [])
    return BestPath(words, np.array(labels, np.int32) - 1, decoder.reached_final())


def paths_saying(fst: Any, words: list[int]) -> Any:
    """The part of a graph from `sorted_by_word` whose paths say exactly the word-ids `words`, or None if none does."""
    import kaldifst

    result = kaldifst.compose(fst, kaldifst.make_linear_acceptor(words), match_side="left")
    return result if result.num_states else None


def sorted_by_word(fst: Any) -> Any:
    """A copy of the graph with its arcs sorted by word, as `paths_saying` needs."""
    import kaldifst

    copy = kaldifst.StdVectorFst(fst)
    kaldifst.arcsort(copy, "olabel")
    return copy
