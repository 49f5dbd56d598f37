"""Statistics on disk: an entry of a table. See docs/formats.md."""

import hashlib
import itertools
import logging
import struct
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, writing
from kaldi_ev.files.source import ByteSource
from kaldi_ev.files.text import by_key
from kaldi_ev.model.gmm import Gmm, same_model
from kaldi_ev.spaces.build import SpeakerStats
from kaldi_ev.spaces.trust import PieceGradients
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.passages import Passage
from kaldi_ev.store import tensors
from kaldi_ev.store.probes import probe_arrays, read_probe
from kaldi_ev.store.tensors import SAT, SI
from kaldi_ev.tables.matrices import describe
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array, edges

KIND, VERSION = "a speaker's statistics", 1
STATS_MARK = b"<EvStats> "
_TYPES = {"gaussians": "<i4", "count": "<f4", "first": "<f4", "outer": "<f8", "terms": "<f4"}
log = logging.getLogger(__name__)


class StoredStats(NamedTuple):
    """A speaker's statistics, with the `fingerprint` of their model.

    `parts` names the utterances or entries that were added up in them, so that none is added again.
    """

    stats: SpeakerStats
    fingerprint: Array
    parts: tuple[str, ...] = ()


def encode_stats(stats: SpeakerStats, fingerprint: Array, parts: Sequence[str] = ()) -> bytes:
    """The bytes of one speaker's entry in a table of statistics, without its key and binary mark."""
    arrays = {"fingerprint": fingerprint}
    if stats.regressions is not None:
        arrays["regressions"] = stats.regressions
    if stats.pieces:
        arrays |= {f"pieces.{field}": array for field, array in vars(stats.pieces).items()}
    arrays |= probe_arrays(stats.probe)
    if stats.passage:
        arrays |= {f"passage.{field}": array for field, array in vars(stats.passage).items()}
    if stats.excerpts:
        arrays["excerpts.lengths"] = np.array(list(map(len, stats.excerpts)), np.int32)
        arrays["excerpts.feats"] = np.concatenate([each.feats for each in stats.excerpts])
        arrays["excerpts.cepstra"] = np.concatenate([each.cepstra for each in stats.excerpts])
    for name, part in ((SI, stats.si), (SAT, stats.sat)):
        for field, dtype in _TYPES.items():
            if (array := getattr(part, field, None)) is not None:
                arrays[f"{name}.{field}"] = array.astype(dtype)
    header = {"parts": list(parts), "supervised": stats.si.posterior_mix.supervised}
    body = tensors.encode(KIND, VERSION, {key: value for key, value in header.items() if value}, arrays)
    return STATS_MARK + struct.pack("<Q", len(body)) + body


def _stats(arrays: dict[str, Array], name: str, dim: int) -> Stats:
    fields: dict[str, Any] = {field: arrays[key] for field in _TYPES if (key := f"{name}.{field}") in arrays}
    stats = Stats(**fields)
    shapes = stats.gaussians.shape, stats.count.shape, stats.first.shape
    size = len(stats.gaussians)
    if shapes != ((size,), (size,), (size, dim)) or (np.diff(stats.gaussians, prepend=-1) <= 0).any():
        raise ValueError(f"'{name}' has arrays that do not fit together")
    return stats


def _pieces(arrays: dict[str, Array], dim: int) -> PieceGradients:
    pieces = PieceGradients(*(arrays[f"pieces.{field}"] for field in ("transform", "gradients", "frames")))
    shapes, size = (pieces.transform.shape, pieces.gradients.shape, pieces.frames.shape), pieces.frames.size
    if shapes != ((dim, dim + 1), (size, dim, dim + 1), (size,)) or not pieces.frames.min() > 0:
        raise ValueError("'pieces' has arrays that do not fit together")
    return pieces


def _excerpts(arrays: dict[str, Array], dim: int) -> tuple[Excerpt, ...]:
    lengths, feats, cepstra = (arrays[f"excerpts.{field}"] for field in ("lengths", "feats", "cepstra"))
    if feats.shape != (lengths.sum(), dim) or cepstra.shape[:-1] != (len(feats),) or not lengths.min() > 1:
        raise ValueError("'excerpts' has arrays that do not fit together")
    # Copies, so that a sample of excerpts does not keep their speakers' whole entries in memory.
    return tuple(Excerpt(feats[a:b].copy(), cepstra[a:b].copy()) for a, b in itertools.pairwise(edges(lengths)))


def _passage(arrays: dict[str, Array]) -> Passage:
    raw, pdfs = arrays["passage.raw"], arrays["passage.pdfs"]
    if raw.ndim != 2 or pdfs.shape != (len(raw),):
        raise ValueError("'passage' has arrays that do not fit together")
    return Passage(raw.copy(), pdfs.copy())


def read_stats(source: ByteSource) -> StoredStats:
    """Read one speaker's statistics, as `encode_stats` wrote them, from a table's entry or a state file."""
    if source.peek(len(STATS_MARK)) != STATS_MARK:
        source.fail(f"expected statistics from kaldi-ev acc-stats or acc-train, found {describe(source)}")
    size = struct.unpack("<Q", source.read(len(STATS_MARK) + 8)[-8:])[0]
    name = source.name + (f", entry '{source.entry}'," if source.entry else "")
    header, arrays = tensors.decode(source.read(source.within(size, "bytes", 1 << 32)), name, KIND, VERSION)
    with tensors.damage_reported(name):
        dim = arrays["fingerprint"].shape[1] // 2
        sat = _stats(arrays, SAT, dim) if f"{SAT}.count" in arrays else None
        mix = PosteriorMix(supervised=header.get("supervised") is True)
        si = replace(_stats(arrays, SI, dim), posterior_mix=mix)
        pieces = _pieces(arrays, dim) if "pieces.frames" in arrays else None
        excerpts = _excerpts(arrays, dim) if "excerpts.lengths" in arrays else ()
        passage = _passage(arrays) if "passage.raw" in arrays else None
        stats = SpeakerStats(si, sat, arrays.get("regressions"), pieces, excerpts, read_probe(arrays, dim), passage)
        return StoredStats(stats, arrays["fingerprint"], tuple(map(str, header.get("parts", ()))))


def stats_for(gmm: Gmm, stored: StoredStats, name: object, model: object) -> SpeakerStats:
    """The statistics in `stored`, which must have been accumulated with the model `gmm`."""
    if not gmm.matches(stored.fingerprint):
        raise KaldiEvError(f"{name} and {model} do not belong together: the statistics are of another model")
    return stored.stats


class StatsWriter:
    """Writes speakers' statistics to a wspecifier, which must be binary."""

    def __init__(self, wspecifier: str, outputs: Outputs) -> None:
        self._table = TableWriter(wspecifier, outputs)
        if not self._table.binary:
            raise KaldiEvError(f"'{wspecifier}': statistics have no text form; leave out ',t'")

    def write(self, speaker: str, stats: SpeakerStats, fingerprint: Array, parts: Sequence[str] = ()) -> None:
        """Write one speaker's entry. `fingerprint` and `parts` are as in `StoredStats`."""
        self._table.write(speaker, [encode_stats(stats, fingerprint, parts)])


def _added_once(speaker: str, entries: list[StoredStats]) -> StoredStats:
    """The sum of a speaker's entries, less any that another already holds. One without `parts` goes by its digest."""
    parts = [entry.parts or (hashlib.sha256(encode_stats(*entry)).hexdigest()[:32],) for entry in entries]
    seen: set[str] = set()
    kept = []
    for place in sorted(range(len(entries)), key=lambda place: -len(parts[place])):
        if seen.isdisjoint(parts[place]):
            seen.update(parts[place])
            kept.append(place)
        elif not seen.issuperset(parts[place]):
            raise KaldiEvError(
                f"speaker '{speaker}' is in two sums that overlap; add up the tables that they came from"
            )
        elif entries[place].stats.si.total:
            log.warning("the same statistics of speaker '%s' are in two of the tables, and count once", speaker)
    first, *rest = (entries[place] for place in sorted(kept))
    if not rest:
        return first
    return StoredStats(sum((entry.stats for entry in rest), first.stats), first.fingerprint, tuple(sorted(seen)))


def merged_by_speaker(rspecifiers: Sequence[str]) -> Iterator[tuple[str, StoredStats]]:
    """Yield each speaker of the tables once, with the sum of their entries, in sorted order.

    The tables go through a temporary file, so only one speaker's entries are in memory at a time.
    """
    with tempfile.TemporaryFile() as scratch:
        places: dict[str, list[tuple[int, int]]] = {}
        first: Array | None = None  # the first entry's fingerprint
        for rspecifier in rspecifiers:
            with Table(rspecifier, read_stats) as table:
                for speaker, (stats, fingerprint, parts) in table:
                    first = fingerprint if first is None else first
                    if not same_model(first, fingerprint):
                        raise KaldiEvError(f"{table.name}, entry '{speaker}': statistics of different models")
                    with writing(f"a temporary file in {tempfile.gettempdir()}"):
                        place = scratch.tell(), scratch.write(encode_stats(stats, fingerprint, parts))
                    places.setdefault(speaker, []).append(place)
        if first is None:
            raise KaldiEvError(f"{', '.join(rspecifiers)} holds no statistics")
        for speaker, spans in by_key(places).items():
            entries = []
            for start, size in spans:
                scratch.seek(start)
                entries.append(read_stats(ByteSource(scratch, speaker, size))._replace(fingerprint=first))
            yield speaker, _added_once(speaker, entries)
