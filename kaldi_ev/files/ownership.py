"""Writing into a user's folder without replacing or removing a file that we did not write.

A file that is in the way is one of three kinds (docs/commands.md, "Your files"):

- Ours: it is replaced. The folder's ledger has the line `<digest> <name>` for the file's present contents. So a file
  that the user edited, or that Kaldi wrote over ours, is no longer ours. Every file that is not ours is "foreign".
- Foreign and movable: it is moved into the folder's backup. Either the caller's `MayMove` rule passes the file, or a
  rule did in an earlier run, and the ledger has the line `?<digest> <name>`.
- Any other foreign file: the command stops.

The ledger only ever grows, and does so before files take their names. So neither a kill nor another job in the same
folder can make a file of ours foreign.
"""

import contextlib
import hashlib
import itertools
import logging
import os
from collections.abc import Callable
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, Write, writing
from kaldi_ev.files.paths import head_of, same_bytes

log = logging.getLogger(__name__)
LEDGER, BACKUP = ".kaldi-ev", ".backup"
_ATTRIBUTE = "user.kaldi_ev"
MayMove = Callable[[Path], bool]  # a rule: may this foreign file be moved into the backup?


def never(_path: Path) -> bool:
    """The `MayMove` rule that passes no file."""
    return False


def always(_path: Path) -> bool:
    """The `MayMove` rule that passes every file."""
    return True


def holds_nothing(path: Path) -> bool:
    """Whether `path` is missing, or a file of no bytes. Serves as a `MayMove` rule."""
    return not path.exists() or not path.stat().st_size


def digest(path: Path) -> bytes:
    """The first 32 hexadecimal digits of the SHA-256 of a file's contents.

    A link is not followed: its digest is that of the text `a link to <target>`, with the target as the link spells it.
    """
    total = hashlib.sha256()
    if path.is_symlink():
        total.update(b"a link to " + os.fsencode(os.readlink(path)))
    else:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                total.update(piece)
    return total.hexdigest()[:32].encode()


def not_ours_error(path: Path) -> KaldiEvError:
    """The error to raise when the foreign file `path` is in the way."""
    return KaldiEvError(
        f"{path} exists, and kaldi_ev did not write it or it was changed since; move it, or write elsewhere"
    )


def refuse_unless_marked(path: Path, mark: bytes) -> None:
    """Raise KaldiEvError if `path` is a file that lacks the bytes `mark` near its start.

    This guards the outputs whose format shows that they are ours. A missing, empty or unreadable file passes.
    """
    if (head := head_of(path)) and mark not in head:
        raise not_ours_error(path)


class OutputFolder:
    """A folder into which a command writes files whose names the command chooses itself.

    Nothing in the folder changes until `outputs` ends well. Every method that writes raises KaldiEvError if a foreign
    file is in the way and is not movable. Callers' `movable` rules pass the results of the Kaldi step that ours stands
    in for, and what looks like the output of a release that kept no ledger.

    `mark` is the bytes near the start of one of our own formats, such as final.ev. A file that has them is ours,
    whatever the ledger says.
    """

    def __init__(self, path: Path, outputs: Outputs, mark: bytes | None = None) -> None:
        self.path, self._outputs, self._mark = path, outputs, mark
        self.has_ledger = (path / LEDGER).is_file()
        self._ledger = set((path / LEDGER).read_bytes().splitlines()) if self.has_ledger else set()
        self._new_lines: list[bytes] = []
        self._written: list[str] = []
        self._to_back_up: dict[str, None] = {}  # a set of names that keeps its order
        outputs.before_commit(self._update_ledger_and_back_up)

    def owns(self, name: str) -> bool:
        """Whether the file `name` exists and is ours: it has the mark, or the ledger lists its present contents."""
        path = self.path / name
        if self._has_mark(path):
            return True
        can_be_listed = bool(self._ledger) and (path.is_file() or path.is_symlink())
        return can_be_listed and _line(self._digest(path), name) in self._ledger

    def is_foreign(self, name: str) -> bool:
        """Whether something called `name` exists and is not ours."""
        return os.path.lexists(self.path / name) and not self.owns(name)

    def may_move(self, name: str, movable: MayMove) -> bool:
        """Whether `name` is a file or link that the rule `movable` passes, or that the ledger lists as movable."""
        path = self.path / name
        return (path.is_file() or path.is_symlink()) and (movable(path) or self._movable_line(name) in self._ledger)

    def check(self, name: str, movable: MayMove = never) -> bool:
        """Return whether writing `name` would move a foreign file into the backup. Nothing is changed.

        Raises KaldiEvError if a foreign file is in the way and may not move.
        """
        foreign = self.is_foreign(name)
        if foreign and not self.may_move(name, movable):
            raise not_ours_error(self.path / name)
        return foreign

    def stage(self, name: str, movable: MayMove = never) -> Path:
        """Return a scratch path for the caller to write. At the end, that file becomes `name` in this folder."""
        return self._outputs.stage(self._claim(name, movable))

    def open(self, name: str, movable: MayMove = never) -> Write:
        """Start the file `name`, and return a function that appends bytes to it."""
        return self._outputs.open_file(self._claim(name, movable))

    def put(self, name: str, data: bytes, movable: MayMove = never, executable: bool = False) -> None:
        """Write `data` as the file `name`.

        A file that already has these contents is left alone and keeps its owner, unless it must be made executable.
        """
        path = self.path / name
        if not path.is_file() or head_of(path, len(data) + 1) != data:
            self._outputs.put(self._claim(name, movable), data, executable)
            return
        self.record_if_movable(name, movable)
        if executable and not os.access(path, os.X_OK):
            self._written.append(name)
            self._outputs.put(path, data, executable)

    def move_in(self, name: str, source: Path, movable: MayMove = never, compare: bool = True) -> None:
        """Rename `source`, a finished file or link on the same file system, to `name` in this folder at the end.

        With `compare`, a plain file that already has the same contents is left alone and keeps its owner, and
        `source` stays where it is.
        """
        path = self.path / name
        if compare and not source.is_symlink() and not path.is_symlink() and same_bytes(source, path):
            self.record_if_movable(name, movable)
        else:
            self._outputs.adopt(self._claim(name, movable), source)

    def drop(self, name: str, movable: MayMove = never) -> None:
        """Remove the file `name` if it is ours, or move it into the backup if it is movable. Any other file stays."""
        if self.owns(name):
            self._outputs.remove(self.path / name)
        elif self.may_move(name, movable):
            self.move_aside(name)

    def move_aside(self, name: str) -> None:
        """Have the file or folder `name` moved into the backup at the end, whoever owns it. It must exist."""
        self._to_back_up[name] = None

    def record_as_ours(self, name: str) -> None:
        """List the existing file `name` in the ledger as ours. For a file that a script wrote on our behalf."""
        self._record_as_ours(name, self.path / name)

    def record_if_movable(self, name: str, movable: MayMove) -> None:
        """List `name` in the ledger as movable, if it is a foreign file that may move. The file stays where it is.

        A later run needs this line, because some rules recognise an early release's output by the lack of a ledger,
        and so pass nothing once the folder has one.
        """
        if self.is_foreign(name) and self.may_move(name, movable):
            self._new_lines.append(self._movable_line(name))

    def ignore_ledger(self) -> None:
        """Act from now on as if the ledger were empty, so that the files that it lists are foreign.

        The ledger on disk keeps its lines, and a file with the mark is still ours.
        """
        self._ledger = set()

    def _claim(self, name: str, movable: MayMove) -> Path:
        """Check that `name` may be written, note that it will be, and return its path."""
        if self.check(name, movable):
            self.move_aside(name)
        self._written.append(name)
        return self.path / name

    def _movable_line(self, name: str) -> bytes:
        return _line(b"?" + digest(self.path / name), name)

    def _has_mark(self, path: Path) -> bool:
        return self._mark is not None and self._mark in head_of(path)

    def _digest(self, path: Path) -> bytes:
        return digest(path)

    def _record_as_ours(self, name: str, file: Path) -> None:
        """Add the ledger's line for `name` with the contents of `file`. A file with the mark needs no digest."""
        self._new_lines.append(_line(b"marked" if self._has_mark(file) else self._digest(file), name))

    def _update_ledger_and_back_up(self) -> None:
        for name in self._written:
            path, staged = self.path / name, self._outputs.staged(self.path / name)
            self._record_as_ours(name, staged)
            if name in self._to_back_up and not path.is_symlink() and same_bytes(staged, path):
                del self._to_back_up[name]  # the new file is the same, so nothing is lost
        if lines := [line + b"\n" for line in self._new_lines if line not in self._ledger]:
            with writing(self.path / LEDGER):
                self.path.mkdir(parents=True, exist_ok=True)
                with (self.path / LEDGER).open("ab") as ledger:
                    ledger.write(b"".join(lines))
        set_aside(self.path, list(self._to_back_up))


class AttributeFolder(OutputFolder):
    """An `OutputFolder` that keeps each digest in the file's extended attributes, so that it holds only the outputs.

    Where the file system has no such attributes, the ledger serves after all.
    """

    def owns(self, name: str) -> bool:
        """Whether the file `name` exists and is ours, by its extended attribute or by the ledger."""
        with contextlib.suppress(OSError, AttributeError):
            if os.getxattr(self.path / name, _ATTRIBUTE) == self._digest(self.path / name):
                return True
        return super().owns(name)

    def _digest(self, path: Path) -> bytes:
        """A digest unlike an `OutputFolder`'s, so that a speaker called "final" cannot replace our own final.mdl."""
        return digest(path) + b"-bare"

    def _record_as_ours(self, name: str, file: Path) -> None:
        try:
            os.setxattr(file, _ATTRIBUTE, self._digest(file))
        except (OSError, AttributeError):
            super()._record_as_ours(name, file)


def _line(file_digest: bytes, name: str) -> bytes:
    return file_digest + b" " + os.fsencode(name)


def is_ours(path: Path) -> bool:
    """Whether the ledger beside `path` lists the file, with its present contents, as ours."""
    return OutputFolder(path.parent, Outputs()).owns(path.name)


def back_up(folder: Path, names: list[str], transfer: Callable[[Path, Path], object]) -> Path:
    """Put the files `names` of `folder` into a new folder `folder`/.backup/<number> at once, and return that folder.

    `transfer(source, destination)` moves or copies each one.
    """
    with writing(folder / BACKUP):
        backup = next(path for n in itertools.count(1) if not os.path.lexists(path := folder / BACKUP / str(n)))
        for name in names:
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            transfer(folder / name, backup / name)
    return backup


def set_aside(folder: Path, names: list[str]) -> None:
    """Move the files `names` of `folder` into a new folder of its backup at once, with a warning.

    The warning calls them files that we have no record of writing. With no `names`, nothing happens.
    """
    if names:
        backup, shown = back_up(folder, names, Path.rename), ", ".join(names[:4]) + (", ..." if names[4:] else "")
        log.warning("files that kaldi_ev has no record of writing were moved to %s: %s", backup, shown)
