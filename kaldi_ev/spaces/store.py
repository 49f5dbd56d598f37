"""The training speakers' statistics, kept out of memory and read back in blocks of Gaussians."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, blocks
from kaldi_ev.util.progress import progress

_PAGE = 64  # Gaussians for each entry of a speaker's index
BLOCK_ELEMENTS = 1 << 23  # speakers x Gaussians x dimensions in memory at once


class StatsStore:
    """Sparse statistics in a scratch file. Memory holds only an index of speakers x Gaussians / 64."""

    def __init__(self, gmm: Gmm, scratch: IO[bytes] | None = None) -> None:
        self.gmm = gmm
        self.occupancy = np.zeros(gmm.num_gaussians)
        self._file = scratch or io.BytesIO()
        self._row = np.dtype([("gaussian", "<i4"), ("count", "<f4"), ("first", "<f4", (gmm.dim,))])
        self._pages: list[Array] = []
        self._rows = 0

    def __len__(self) -> int:
        return len(self._pages)

    def add(self, stats: Stats) -> None:
        rows = np.empty(len(stats.gaussians), self._row)
        rows["gaussian"], rows["count"], rows["first"] = stats.gaussians, stats.count, stats.first
        self._file.seek(self._rows * self._row.itemsize)
        try:
            left = memoryview(rows.tobytes())
            while left:  # the file may be unbuffered
                left = left[self._file.write(left) :]
        except OSError as error:
            raise KaldiEvError(f"cannot write the scratch file of the statistics: {error.strerror}") from None
        firsts = np.arange(0, self.gmm.num_gaussians + _PAGE, _PAGE)
        self._pages.append(self._rows + np.searchsorted(stats.gaussians, firsts))
        self._rows += len(rows)
        self.occupancy[stats.gaussians] += rows["count"]

    def within(self, speaker: int, block: slice) -> Stats:
        """A speaker's statistics for one of the `blocks`, with the Gaussians numbered from its start."""
        pages = self._pages[speaker]
        start, stop = int(pages[block.start // _PAGE]), int(pages[-(-block.stop // _PAGE)])
        self._file.seek(start * self._row.itemsize)
        rows = np.frombuffer(self._file.read((stop - start) * self._row.itemsize), self._row)
        return Stats(rows["gaussian"] - block.start, rows["count"], rows["first"])

    def speaker(self, speaker: int) -> Stats:
        return self.within(speaker, slice(0, self.gmm.num_gaussians))

    def blocks(self) -> Iterator[slice]:
        pages = max(BLOCK_ELEMENTS // (len(self) * self.gmm.dim * _PAGE), 1)
        return blocks(self.gmm.num_gaussians, min(pages, 16) * _PAGE)

    def sweep(self, label: str) -> Iterable[slice]:
        """The `blocks`, with progress shown."""
        every = list(self.blocks())
        return progress(every, len(every), f"{label}, blocks of Gaussians")

    def dense(self, block: slice) -> tuple[Array, Array]:
        """Counts (S, n) and first moments (S, n, D) of one of the `blocks`."""
        count = np.zeros((len(self), block.stop - block.start), np.float32)
        first = np.zeros((*count.shape, self.gmm.dim), np.float32)
        for speaker in range(len(self)):
            seen = self.within(speaker, block)
            count[speaker, seen.gaussians], first[speaker, seen.gaussians] = seen.count, seen.first
        return count, first
