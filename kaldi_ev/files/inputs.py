"""Opening what Kaldi calls an rxfilename: a file, `file:offset`, `-`, or `command |`."""

import contextlib
import gzip
import os
import re
import signal
import stat
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, TypeVar, cast

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import ByteSource

T = TypeVar("T")


def start_shell(command: str, **streams: Any) -> subprocess.Popen[bytes]:
    """Start a user's `command` in bash with pipefail, without waiting for it. `streams` go to `subprocess.Popen`."""
    if "\0" in command:
        raise KaldiEvError(f"the command {command!r} holds a NUL byte")
    return subprocess.Popen(["bash", "-o", "pipefail", "-c", command], **streams)


def pipe_failure(command: str, status: int) -> KaldiEvError:
    """The error to raise when a user's `command` has ended with the failing `status`."""
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return KaldiEvError(f"the command '{command.strip()}' {how}")


def open_input(name: str | Path) -> contextlib.AbstractContextManager[ByteSource]:
    """A context that reads the rxfilename `name`, or the plain file if it is a `Path`."""
    if isinstance(name, Path):
        return _file(str(name), 0)
    if name in ("-", ""):
        return contextlib.nullcontext(_unwrapped(ByteSource(sys.stdin.buffer, "standard input")))
    if name.rstrip().endswith("|"):
        return _pipe(name.rstrip()[:-1])
    if match := re.fullmatch(r"(.+):([0-9]{1,18})", name, re.DOTALL):
        return _file(match[1], int(match[2]))
    return _file(name, 0)


def read_object(name: str | Path, read: Callable[[ByteSource], T]) -> T:
    """The first object at the rxfilename `name`, decoded by `read` after Kaldi's binary mark, if any, is consumed."""
    with open_input(name) as source:
        source.detect_binary()
        return read(source)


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
    harmless = (0, 128 + signal.SIGPIPE)  # an early stage may be cut off by a later one, as by `head`
    try:
        yield _unwrapped(ByteSource(stream, f"the output of '{command.strip()}'"))
        while stream.read(1 << 20):
            pass
        if process.wait() not in harmless:
            raise pipe_failure(command, process.returncode)
    except KaldiEvError:
        # Output that stops short is only the symptom when the command has failed.
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(0.2) not in harmless:
                raise pipe_failure(command, process.returncode) from None
        raise
    finally:
        stream.close()
        if process.poll() is None:
            process.terminate()
        process.wait()


def _unwrapped(source: ByteSource) -> ByteSource:
    """`source`, unzipped if it is gzipped."""
    if source.peek(3) != b"\x1f\x8b\x08":
        return source
    rest: Any = SimpleNamespace(read=lambda size: source.read(len(source.peek(size))))
    return ByteSource(cast(IO[bytes], gzip.GzipFile(fileobj=rest, mode="rb")), source.name)
