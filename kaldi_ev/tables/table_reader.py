"""Reading Kaldi's tables, in order or by key."""

from __future__ import annotations

import codecs
import collections
import contextlib
import io
import logging
import os
import re
import tempfile
from collections.abc import Callable, Container, Generator, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import open_input, read_object
from kaldi_ev.files.outputs import writing
from kaldi_ev.files.source import ByteSource, shown, to_bytes, to_text
from kaldi_ev.files.text import read_keyed
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.ranges import RangeReader
from kaldi_ev.tables.specifiers import ReadSpec, parse_rspecifier
from kaldi_ev.util.arrays import Array

T = TypeVar("T")
log = logging.getLogger(__name__)
_LOOK_AHEAD = 200  # entries in sorted order beyond a key's place, before the flag s is believed and the key given up


class Table(Generic[T]):
    """The entries of one or more tables, as a context. Iterate over it, or `take` entries by key in any order.

    Each entry is given only once. Archives are read from the front, and the `wanted` entries that are passed over wait
    in a temporary file. With `drain`, leaving the context reads to the end, which reveals a truncated archive, a
    repeated key or a failed pipe.
    """

    def __init__(
        self,
        specs: str | ReadSpec | list[ReadSpec],
        read: Callable[[ByteSource], T],
        drain: bool = True,
        wanted: Container[str] | None = None,
    ) -> None:
        if not isinstance(specs, list):
            specs = [parse_rspecifier(specs) if isinstance(specs, str) else specs]
        self.name = ", ".join(str(spec.name) for spec in specs[:2]) + (", ..." if specs[2:] else "")
        self._read, self._drain, self._wanted = read, drain, wanted
        self._ranges = RangeReader(read)
        self._seen: set[str] = set()
        self._sorted = all(spec.sorted for spec in specs)  # promised, and true so far
        self._latest = collections.deque[bytes](maxlen=_LOOK_AHEAD)
        self._waiting: dict[str, Callable[[], T | None]] = {}  # loaders of spilt entries and of those in script files
        self._spill: IO[bytes] | None = None
        self._entries = self._archives([spec for spec in specs if not spec.script])
        for spec in specs:
            if spec.script:
                self._index_script(spec)

    def __enter__(self) -> Table[T]:
        return self

    def __exit__(self, *failure: Any) -> None:
        try:
            if failure[0] is None and self._drain:
                self.untaken()
        finally:
            self._entries.close()
            if self._spill:
                with contextlib.suppress(OSError):
                    self._spill.close()

    def __iter__(self) -> Iterator[tuple[str, T]]:
        for key in list(self._waiting):
            if (value := self.take(key)) is not None:
                yield key, value
        for key, value, _ in self._entries:
            yield key, value

    def take(self, key: str) -> T | None:
        """The entry of `key`, or None if there is none or it was already taken."""
        if key in self._waiting:
            return self._waiting.pop(key)()
        while not self._is_long_past(key) and (entry := next(self._entries, None)):
            found, value, raw = entry
            if found == key:
                return value
            if self._wanted is None or found in self._wanted:
                self._spill_entry(found, raw)
        return None

    def _is_long_past(self, key: str) -> bool:
        """Whether the table is sorted and has gone well beyond `key`. A missing key then does not spill the rest."""
        return self._sorted and len(self._latest) == _LOOK_AHEAD and self._latest[0] > to_bytes(key)

    def untaken(self) -> list[str]:
        """Use up the archives, and return the keys of the entries that nobody took."""
        return [*self._waiting, *(key for key, _, _ in self._entries)]

    def _spill_entry(self, key: str, raw: bytes) -> None:
        with writing(f"a temporary file in {tempfile.gettempdir()}"):
            spill = self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115
            start, size = spill.seek(0, io.SEEK_END), len(raw)
            spill.write(raw)
            spill.flush()

        def load() -> T:
            spill.seek(start)
            source = ByteSource(io.BytesIO(spill.read(size)), self.name, size)
            source.detect_binary()
            return self._read(source)

        self._waiting[key] = load

    def _archives(self, specs: list[ReadSpec]) -> Generator[tuple[str, T, bytes], None, None]:
        for spec in specs:
            with open_input(spec.name) as source:
                try:
                    yield from self._archive(source)
                except KaldiEvError as error:
                    if not spec.permissive:
                        raise
                    log.warning("%s; with 'p' the rest of this archive is left out", error)

    def _archive(self, source: ByteSource) -> Iterator[tuple[str, T, bytes]]:
        """Yield the key, the value and the stored bytes of each entry."""
        _refuse_single_object(source)
        while not source.at_end():
            word = source.word().removeprefix(codecs.BOM_UTF8)
            if re.search(rb"[\x00-\x1f\x7f]", word):
                place = "as the first key" if source.entry is None else "after this entry"
                source.fail(f"found {shown(word)} {place}: not a table of this kind, or a damaged one")
            key = source.entry = to_text(word)
            if key in self._seen:
                source.fail("the key is repeated")
            self._seen.add(key)
            self._sorted &= not self._latest or self._latest[-1] < word
            self._latest.append(word)
            if not source.peek(1):
                source.fail("truncated: the file ends after the key")
            if source.peek(1) in b" \t":
                source.read(1)
            source.start_tape()
            source.detect_binary()
            if not source.binary and re.match(rb"[^\s\[]+:\d+\s", source.peek(256)):
                source.fail("this is a script file: read it with 'scp:' in place of 'ark:'")
            value = self._read(source)
            yield key, value, source.stop_tape()

    def _index_script(self, spec: ReadSpec) -> None:
        """Note where each entry of a script file is, without reading any."""
        for key, place in read_keyed(spec.name).items():
            if place in ("", "-") or place.startswith("["):
                raise KaldiEvError(f"{spec.name}: '{key}' names no file; an archive is read with 'ark:'")
            self._waiting[key] = partial(self._load_listed, spec, key, os.fsdecode(to_bytes(place)))

    def _load_listed(self, spec: ReadSpec, key: str, place: str) -> T | None:
        try:
            if ranged := re.fullmatch(r"(.*)\[([^][]*)\]", place):
                return self._ranges.read(ranged[1], ranged[2])
            return read_object(place, self._read)
        except KaldiEvError as error:
            if not spec.permissive:
                raise KaldiEvError(f"{spec.name}, entry '{key}': {error}") from None
            log.warning("%s, entry '%s' is left out: %s", spec.name, key, error)
            return None


def _refuse_single_object(source: ByteSource) -> None:
    head = source.peek(32)
    if head.removeprefix(b"\0B").startswith(b"<TransitionModel>"):
        source.fail("this is a model, not a table; check the order of the arguments")
    if re.match(rb"\0B[FDC][MV]|\s*\[\s", head):
        source.fail("this is a single matrix or vector with no key, not a table")


def listed_matrices(script: Path) -> Table[Array]:
    """The table of the matrices that a script file such as feats.scp lists."""
    return Table(ReadSpec(script, script=True), read_matrix)


def read_all(specs: str | ReadSpec | list[ReadSpec], read: Callable[[ByteSource], T]) -> dict[str, T]:
    """All the entries of one or more tables, decoded by `read`, in a dictionary by key."""
    with Table(specs, read) as table:
        return dict(table)
