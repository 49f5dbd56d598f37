"""The training speakers' statistics, kept out of memory and read back in blocks of Gaussians."""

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
    """An array in a scratch file, or in memory without one. It grows along its first axis and is read in slices."""

    def __init__(self, scratch: IO[bytes] | None = None) -> None:
        self._file = scratch or io.BytesIO()
        self._empty, self._rows = np.zeros(0), 0  # `_empty` has no rows, and keeps their shape and type

    def __len__(self) -> int:
        return self._rows

    def extend(self, rows: Array) -> None:
        """Append `rows`, which have the same type and the same further axes in every call."""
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
    """The training speakers' sparse statistics in a scratch file. Speakers are numbered in the order of adding.

    `occupancy` (G) is each Gaussian's count over all the speakers. Besides that, memory holds only where each speaker's
    statistics begin, and each page of them.
    """

    def __init__(self, gmm: Gmm, scratch: IO[bytes] | None = None) -> None:
        """An empty store in the empty file `scratch`, or in memory if that is None."""
        self.gmm = gmm
        self.occupancy = np.zeros(gmm.num_gaussians)
        self._rows, self._starts = Rows(scratch), [0]
        self._row = np.dtype([("gaussian", "<i4"), ("count", "<f4"), ("first", "<f4", (gmm.dim,))])
        self._pages: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._starts) - 1

    def add(self, stats: Stats) -> None:
        """Append one speaker's counts and first moments."""
        rows = np.empty(len(stats.gaussians), self._row)
        rows["gaussian"], rows["count"], rows["first"] = stats.gaussians, stats.count, stats.first
        if len(rows) >= _INDEXED_ROWS:
            firsts = np.arange(0, self.gmm.num_gaussians + _PAGE, _PAGE)
            self._pages[len(self)] = len(self._rows) + np.searchsorted(stats.gaussians, firsts)
        self._rows.extend(rows)
        self._starts.append(len(self._rows))
        self.occupancy[stats.gaussians] += rows["count"]

    def within(self, speaker: int, which: Index) -> Stats:
        """One speaker's statistics for the Gaussians `which`, with the Gaussians numbered by their places in `which`.

        `which` is a slice with both its ends, such as one of the `blocks`, or a sorted array of Gaussians.
        """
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
        """One speaker's statistics for all the Gaussians."""
        return self.within(speaker, slice(0, self.gmm.num_gaussians))

    def blocks(self, speakers: int | None = None) -> Iterator[slice]:
        """Slices that cover the Gaussians, each small enough to hold in memory for so many `speakers`, or for all."""
        pages = max(BLOCK_ELEMENTS // ((speakers or len(self)) * self.gmm.dim * _PAGE), 1)
        return blocks(self.gmm.num_gaussians, min(pages, 16) * _PAGE)

    def sweep(self, label: str, speakers: int | None = None) -> Iterable[slice]:
        """The `blocks` of Gaussians, with the progress through them shown under `label`."""
        every = list(self.blocks(speakers))
        return progress(every, len(every), f"{label}, blocks of Gaussians")

    def dense(self, block: slice) -> tuple[Array, Array]:
        """Every speaker's counts (S, n) and first moments (S, n, D) in one of the `blocks`, zero where unseen."""
        count = np.zeros((len(self), block.stop - block.start), np.float32)
        first = np.zeros((*count.shape, self.gmm.dim), np.float32)
        for speaker in range(len(self)):
            seen = self.within(speaker, block)
            count[speaker, seen.gaussians], first[speaker, seen.gaussians] = seen.count, seen.first
        return count, first
