"""Opening what Kaldi calls an rxfilename: a file, `file:offset`, `-`, or `command |`."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import os
import re
import signal
import stat
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits
from kaldi_ev.files.source import ByteSource, to_bytes


def start_shell(command: str, **streams: Any) -> subprocess.Popen[bytes]:
    """Run a user's pipe. With pipefail, a failure in the middle of it shows in the status."""
    if "\0" in command:
        raise KaldiEvError(f"the command {command!r} holds a NUL byte")
    return subprocess.Popen(["bash", "-o", "pipefail", "-c", command], **streams)


def pipe_failure(command: str, status: int) -> KaldiEvError:
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return KaldiEvError(f"the command '{command.strip()}' {how}")


@contextlib.contextmanager
def open_input(name: str | Path) -> Iterator[ByteSource]:
    """Open `name`. A `Path` is always a file: only a string can be a pipe, an offset or stdin."""
    if isinstance(name, Path):
        opened = _file(str(name), 0)
    elif name in ("-", ""):
        opened = _stdin()
    elif name.rstrip().endswith("|"):
        opened = _pipe(name.rstrip()[:-1])
    elif match := re.fullmatch(r"(.+):([0-9]{1,18})", name, re.DOTALL):
        opened = _file(match[1], int(match[2]))
    else:
        opened = _file(name, 0)
    with opened as source:
        yield source


@contextlib.contextmanager
def _stdin() -> Iterator[ByteSource]:
    yield _unwrapped(ByteSource(sys.stdin.buffer, "standard input"))


@contextlib.contextmanager
def _file(path: str, offset: int) -> Iterator[ByteSource]:
    with contextlib.ExitStack() as stack:
        try:
            stream = stack.enter_context(open(path, "rb"))
            status = os.fstat(stream.fileno())
            if offset:
                stream.seek(offset)
        except (OSError, ValueError) as error:
            raise KaldiEvError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        size = max(status.st_size - offset, 0) if stat.S_ISREG(status.st_mode) else None
        yield ByteSource(stream, f"{path}:{offset}", size) if offset else _unwrapped(ByteSource(stream, path, size))


@contextlib.contextmanager
def _pipe(command: str) -> Iterator[ByteSource]:
    process = start_shell(command, stdout=subprocess.PIPE)
    stream = cast(IO[bytes], process.stdout)
    closed = (0, 128 + signal.SIGPIPE)  # an early stage may be cut off by a later one, as by `head`
    try:
        yield _unwrapped(ByteSource(stream, f"the output of '{command.strip()}'"))
        while stream.read(1 << 20):
            pass
        if process.wait() not in closed:
            raise pipe_failure(command, process.returncode)
    except KaldiEvError:
        # Output that stops short is only the symptom when the command has failed.
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(0.2) not in closed:
                raise pipe_failure(command, process.returncode) from None
        raise
    finally:
        stream.close()
        if process.poll() is None:
            process.terminate()
        process.wait()


class _Rest(io.RawIOBase):
    """What is left of a source, as a stream."""

    def __init__(self, source: ByteSource) -> None:
        self._source = source

    def read(self, size: int = -1) -> bytes:
        return self._source.read(len(self._source.peek(size if size >= 0 else limits.MAX_TEXT_BYTES)))


def _unwrapped(source: ByteSource) -> ByteSource:
    """Undo what other tools do to a file: gzip, a byte-order mark, UTF-16 or UTF-32."""
    if source.peek(3) == b"\x1f\x8b\x08":
        source = ByteSource(cast(IO[bytes], gzip.GzipFile(fileobj=_Rest(source), mode="rb")), source.name)
    head = source.peek(4)
    if head.startswith(codecs.BOM_UTF8):
        source.read(3)
        source.marked = True
    elif encoding := _wide_encoding(head):
        try:
            data = to_bytes(_Rest(source).read().decode(encoding))
        except UnicodeError:
            source.fail(f"starts like {encoding} text but is not; save it as UTF-8")
        source = ByteSource(io.BytesIO(data), source.name, len(data))
        source.marked = True
    return source


def _wide_encoding(head: bytes) -> str | None:
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    return None
