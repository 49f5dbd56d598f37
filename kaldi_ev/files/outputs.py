"""Outputs that appear whole or not at all."""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import pipe_failure, start_shell
from kaldi_ev.files.paths import head_of

Write = Callable[[Any], None]  # appends bytes to an output


class ReaderGoneError(KaldiEvError):
    """The program that was reading an output has stopped reading, without failing, as `head` does."""


@contextlib.contextmanager
def writing(name: object) -> Iterator[None]:
    """A context that turns an OSError into the KaldiEvError "cannot write `name`"."""
    try:
        yield
    except OSError as error:
        kind = ReaderGoneError if isinstance(error, BrokenPipeError) else KaldiEvError
        raise kind(f"cannot write {name}: {error.strerror or error}") from None


class Outputs:
    """All the outputs of one command, as a context: files take their names only if the context ends well.

    Until then they lie in a hidden folder. That is locked, so that the next run can tell what a killed one left behind.
    """

    def __init__(self) -> None:
        self._streams = contextlib.ExitStack()
        self._cleanup = contextlib.ExitStack()
        self._stages: dict[Path, Path] = {}  # each folder's hidden scratch folder
        self._numbers = itertools.count()
        self._moves: dict[Path, Path | None] = {}  # each output's scratch file, or None to remove it
        self._hooks: list[Callable[[], None]] = []

    def __enter__(self) -> Outputs:
        return self

    def __exit__(self, *failure: Any) -> None:
        with self._cleanup:
            self._streams.__exit__(*failure)
            if failure[0] is None:
                self._commit()

    def stage(self, path: Path) -> Path:
        """Return a scratch path for the caller to write. When the context ends well, that file is renamed to `path`."""
        with writing(path):
            if path.is_dir():
                raise KaldiEvError(f"cannot write {path}: it is a folder")
            if self._moves.get(path):
                raise KaldiEvError(f"{path} is named for two outputs")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir():
                raise KaldiEvError(f"cannot write {path}: {folder} is not a folder")
            if folder not in self._stages:
                self._stages[folder] = self._new_stage(folder)
        staged = self._moves[path] = self._stages[folder] / str(next(self._numbers))
        return staged

    def adopt(self, path: Path, finished: Path) -> None:
        """Rename the existing file `finished` to `path` at the end. Both must be on one file system."""
        self._moves[path] = finished

    def before_commit(self, hook: Callable[[], None]) -> None:
        """Have `hook` called if the context ends well, when every file is whole and none has its name yet."""
        self._hooks.append(hook)

    def put(self, path: Path, data: bytes) -> None:
        """Write `data` as the file that becomes `path` at the end."""
        with writing(path):
            self.stage(path).write_bytes(data)

    def open_staged(self, staged: Path, name: object) -> Write:
        """Open a file from `stage`, called `name` in messages, and return a function that appends bytes to it."""
        with writing(name):
            return self._streams.enter_context(_stream(staged.open("wb"), str(name), close=True))

    def remove(self, path: Path) -> None:
        """Remove the file `path` at the end, unless it is also one of the outputs."""
        self._moves.setdefault(path, None)

    def open(self, name: str) -> Write:
        """Open a Kaldi wxfilename (a file, `-`, or `| command`), and return a function that appends bytes to it.

        Pipes and devices get the bytes at once. A file is replaced at the end, through any link.
        """
        if name.lstrip().startswith("|"):
            return self._streams.enter_context(_pipe(name.lstrip()[1:]))
        if name.rstrip().endswith("|"):
            raise KaldiEvError(f"'{name}' is a pipe to read from; a pipe to write to starts with '|'")
        if name in ("-", ""):
            return self._streams.enter_context(_stream(sys.stdout.buffer, "standard output", close=False))
        with writing(name):
            path = Path(name)
            if not path.parent.is_dir():
                raise KaldiEvError(f"cannot write {name}: there is no folder {path.parent}")
            if not _is_device(path):
                _refuse_model(path)
                path = self.stage(path.resolve())
        return self.open_staged(path, name)

    def _new_stage(self, folder: Path) -> Path:
        """Make and lock a hidden scratch folder in `folder`, after removing those of killed runs."""
        prefix = f".kaldi-ev-{os.uname().nodename}-"  # locks may not reach across machines
        for old in folder.glob(f"{prefix}*.part"):
            with contextlib.suppress(OSError), locked(old):
                shutil.rmtree(old)
        fresh = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
        try:
            self._cleanup.enter_context(locked(fresh))
            fresh = fresh.rename(f"{fresh}.part")  # others look at it only once it is locked
        except OSError:
            pass  # a file system without locks: the folder keeps a name that nobody else removes
        self._cleanup.callback(shutil.rmtree, fresh, ignore_errors=True)
        return fresh

    def _commit(self) -> None:
        for path, staged in self._moves.items():
            if staged:
                with writing(path), staged.open("rb") as file:
                    os.fsync(file.fileno())
        for hook in self._hooks:
            hook()
        for path, staged in self._moves.items():
            with writing(path):
                if staged:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    staged.replace(path)
                else:
                    path.unlink(missing_ok=True)


def discard_stdout() -> None:
    """Send stdout to /dev/null, so that what it still holds is not flushed into a closed pipe at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def refuse_other_kind(path: Path, start: bytes) -> None:
    """Raise KaldiEvError if an output that the user named holds a file that does not `start` with this pattern."""
    if (head := head_of(path)) and not re.match(start, head, re.DOTALL):
        raise KaldiEvError(f"cannot write {path}: it holds another kind of file; move it, or write elsewhere")


def _refuse_model(path: Path) -> None:
    """Raise KaldiEvError if `path` is a model, tree, final.ev or profile. As in Kaldi, any other may be replaced."""
    starts = rb'(\0B)?(<TransitionModel>|ContextDependency|<EvProfile>)|.{8}\{"__metadata__"'
    if re.match(starts, head_of(path), re.DOTALL):
        raise KaldiEvError(f"cannot write {path}: it holds a model; check the order of the arguments")


def _is_device(path: Path) -> bool:
    """Whether renaming onto `path` would destroy it: a device, a named pipe, an open descriptor."""
    if str(path).startswith(("/dev/std", "/dev/fd/")):
        return True
    return path.exists() and not path.is_file() and not path.is_dir()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A context that holds the lock of `folder`. BlockingIOError says that another process has it."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _stream(stream: IO[bytes], name: str, close: bool) -> Iterator[Write]:
    def write(data: Any) -> None:
        left = memoryview(data)
        with writing(name):
            while left:  # an unbuffered stream, as stdout is under PYTHONUNBUFFERED, takes only part if suspended
                left = left[stream.write(left) :]

    try:
        yield write
        with writing(name):
            stream.flush()
    finally:
        if close:
            with contextlib.suppress(OSError):
                stream.close()


@contextlib.contextmanager
def _pipe(command: str) -> Iterator[Write]:
    process = start_shell(command, stdin=subprocess.PIPE)
    stream = cast(IO[bytes], process.stdin)

    def attempt(action: Callable[..., Any], *data: Any) -> None:
        try:
            action(*data)
        except BrokenPipeError:
            if process.wait():
                raise pipe_failure(command, process.returncode) from None
            raise ReaderGoneError(f"the command '{command.strip()}' stopped reading before the end") from None

    try:
        yield lambda data: attempt(stream.write, data)
        attempt(stream.close)
        if process.wait():
            raise pipe_failure(command, process.returncode)
    finally:
        if process.poll() is None:
            process.terminate()
        with contextlib.suppress(OSError):
            stream.close()
        process.wait()
