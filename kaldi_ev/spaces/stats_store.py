"""The training speakers' statistics, kept out of memory and read back in blocks of Gaussians."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Iterator
from typing import IO

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, Index, blocks
from kaldi_ev.util.progress import progress

_PAGE = 64  # Gaussians for each entry of a speaker's index
_INDEXED_ROWS = 2048  # a speaker with fewer Gaussians, such as one utterance, is read whole and needs no index
BLOCK_ELEMENTS = 1 << 23  # speakers x Gaussians x dimensions in memory at once
Scratch = Callable[[], IO[bytes] | None]


class Rows:
    """An array in a scratch file, which grows along its first axis and is read in slices."""

    def __init__(self, scratch: IO[bytes] | None = None) -> None:
        self._file = scratch or io.BytesIO()
        self._empty, self._rows = np.zeros(0), 0

    def __len__(self) -> int:
        return self._rows

    def extend(self, rows: Array) -> None:
        self._empty = np.empty((0, *rows.shape[1:]), rows.dtype)
        self._file.seek(0, io.SEEK_END)
        try:
            left = memoryview(rows.tobytes())
            while left:  # the file may be unbuffered
                left = left[self._file.write(left) :]
        except OSError as error:
            raise KaldiEvError(f"cannot write the scratch file of the statistics: {error.strerror}") from None
        self._rows += len(rows)

    def __getitem__(self, which: slice) -> Array:
        (start, stop, _), shape = which.indices(self._rows), self._empty.shape[1:]
        size = self._empty.itemsize * math.prod(shape)
        self._file.seek(start * size)
        return np.frombuffer(self._file.read((stop - start) * size), self._empty.dtype).reshape(-1, *shape)


class StatsStore:
    """Sparse statistics in a scratch file. Memory holds only where each speaker's, and each page of them, begins."""

    def __init__(self, gmm: Gmm, scratch: IO[bytes] | None = None) -> None:
        self.gmm = gmm
        self.occupancy = np.zeros(gmm.num_gaussians)
        self._rows, self._starts = Rows(scratch), [0]
        self._row = np.dtype([("gaussian", "<i4"), ("count", "<f4"), ("first", "<f4", (gmm.dim,))])
        self._pages: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._starts) - 1

    def add(self, stats: Stats) -> None:
        rows = np.empty(len(stats.gaussians), self._row)
        rows["gaussian"], rows["count"], rows["first"] = stats.gaussians, stats.count, stats.first
        if len(rows) >= _INDEXED_ROWS:
            firsts = np.arange(0, self.gmm.num_gaussians + _PAGE, _PAGE)
            self._pages[len(self)] = len(self._rows) + np.searchsorted(stats.gaussians, firsts)
        self._rows.extend(rows)
        self._starts.append(len(self._rows))
        self.occupancy[stats.gaussians] += rows["count"]

    def within(self, speaker: int, which: Index) -> Stats:
        """A speaker's statistics for one of the `blocks` or for sorted Gaussians, numbered by their places."""
        start, stop = self._starts[speaker : speaker + 2]
        if not isinstance(which, slice):
            rows = self._rows[start:stop]
            places = np.searchsorted(which[:-1], rows["gaussian"])
            found = np.flatnonzero(which[places] == rows["gaussian"])
            return Stats(places[found], rows["count"][found], rows["first"][found])
        if (pages := self._pages.get(speaker)) is not None:
            start, stop = pages[which.start // _PAGE], pages[-(-which.stop // _PAGE)]
        rows = self._rows[start:stop]
        rows = rows[slice(*np.searchsorted(rows["gaussian"], [which.start, which.stop]))]
        return Stats(rows["gaussian"] - which.start, rows["count"], rows["first"])

    def speaker(self, speaker: int) -> Stats:
        return self.within(speaker, slice(0, self.gmm.num_gaussians))

    def blocks(self, speakers: int | None = None) -> Iterator[slice]:
        """Of Gaussians, for so many speakers at once, or for all."""
        pages = max(BLOCK_ELEMENTS // ((speakers or len(self)) * self.gmm.dim * _PAGE), 1)
        return blocks(self.gmm.num_gaussians, min(pages, 16) * _PAGE)

    def sweep(self, label: str, speakers: int | None = None) -> Iterable[slice]:
        """The `blocks`, with progress shown."""
        every = list(self.blocks(speakers))
        return progress(every, len(every), f"{label}, blocks of Gaussians")

    def dense(self, block: slice) -> tuple[Array, Array]:
        """Counts (S, n) and first moments (S, n, D) of one of the `blocks`."""
        count = np.zeros((len(self), block.stop - block.start), np.float32)
        first = np.zeros((*count.shape, self.gmm.dim), np.float32)
        for speaker in range(len(self)):
            seen = self.within(speaker, block)
            count[speaker, seen.gaussians], first[speaker, seen.gaussians] = seen.count, seen.first
        return count, first
