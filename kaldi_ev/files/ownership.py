"""Writing into a user's folder without costing them a file.

A file is ours if the folder's ledger has its name with the digest of its present contents. So one
that the user edited, or that Kaldi wrote over ours, is theirs. The ledger only ever grows, and does so
before files take their names: a kill, or another job in the same folder, cannot disown a file.
"""

from __future__ import annotations

import contextlib
import filecmp
import hashlib
import itertools
import logging
import os
from collections.abc import Callable
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, Write, writing

log = logging.getLogger(__name__)
LEDGER, BACKUP = ".kaldi-ev", ".backup"
_ATTRIBUTE = "user.kaldi_ev"
MayMove = Callable[[Path], bool]


def never(_path: Path) -> bool:
    return False


def always(_path: Path) -> bool:
    return True


def holds_nothing(path: Path) -> bool:
    return not path.exists() or not path.stat().st_size


def head_of(path: Path, size: int = 4096) -> bytes:
    """The start of a plain file, and nothing for whatever else `path` may be."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size)
    return b""


def same_bytes(one: Path, other: Path) -> bool:
    filecmp.clear_cache()  # it trusts time stamps
    return one.is_file() and other.is_file() and filecmp.cmp(one, other, shallow=False)


def digest(path: Path) -> bytes:
    total = hashlib.sha256()
    if path.is_symlink():
        total.update(b"a link to " + os.fsencode(os.readlink(path)))
    else:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                total.update(piece)
    return total.hexdigest()[:32].encode()


def not_ours(path: Path) -> KaldiEvError:
    return KaldiEvError(
        f"{path} exists, and kaldi_ev did not write it or it was changed since; move it, or write elsewhere"
    )


def refuse_unless_marked(path: Path, mark: bytes) -> None:
    """For the files whose first bytes say that they are ours. An empty one has nothing to lose."""
    if (head := head_of(path)) and mark not in head:
        raise not_ours(path)


class OutputFolder:
    """Where a command writes files whose names it chooses itself. They arrive when `outputs` ends well.

    A file of somebody else's in the way stops the command, unless the rule `movable` passes it: then
    it goes into the folder's backup. Rules pass the results of the Kaldi step that ours stands in for,
    and what looks like the output of a release that kept no ledger.

    With `bare`, the folder is to hold nothing but the outputs, so digests go into the files' extended
    attributes where the file system has those. A file with `mark` near its start is ours by that alone.
    """

    def __init__(self, path: Path, outputs: Outputs, bare: bool = False, mark: bytes | None = None) -> None:
        self.path, self._outputs, self._bare, self._mark = path, outputs, bare, mark
        self.has_ledger = (path / LEDGER).is_file()
        self._entries = set((path / LEDGER).read_bytes().splitlines()) if self.has_ledger else set()
        self._written: list[str] = []
        self._notes: list[bytes] = []
        self._aside: dict[str, None] = {}
        outputs.before_commit(self._settle)

    def _digest(self, path: Path) -> bytes:
        """What we wrote into a folder as part of a directory is not replaced by a bare output of the same name."""
        return digest(path) + b"-bare" * self._bare

    def owns(self, name: str) -> bool:
        path = self.path / name
        if self._mark and self._mark in head_of(path):
            return True
        if not (path.is_file() or path.is_symlink()) or not (self._entries or self._bare):
            return False
        found = self._digest(path)
        with contextlib.suppress(OSError, AttributeError):
            if self._bare and os.getxattr(path, _ATTRIBUTE) == found:
                return True
        return found + b" " + os.fsencode(name) in self._entries

    def disown(self) -> None:
        """From here on, treat all that the ledger lists as the user's."""
        self._entries = set()

    def is_foreign(self, name: str) -> bool:
        return os.path.lexists(self.path / name) and not self.owns(name)

    def _note(self, name: str) -> bytes:
        return b"?" + digest(self.path / name) + b" " + os.fsencode(name)

    def may_move(self, name: str, movable: MayMove) -> bool:
        path = self.path / name
        return (path.is_file() or path.is_symlink()) and (movable(path) or self._note(name) in self._entries)

    def keep(self, name: str, movable: MayMove) -> None:
        """Leave a file as it is. If it could be moved today, it can be later, when the rule no longer sees why."""
        self._aside.pop(name, None)
        if self.is_foreign(name) and self.may_move(name, movable):
            self._notes.append(self._note(name))

    def check(self, name: str, movable: MayMove = never) -> bool:
        """Make sure, before the work is done, that `name` can be written. True if a file must move for that."""
        if not self.is_foreign(name):
            return False
        if not self.may_move(name, movable):
            raise not_ours(self.path / name)
        return True

    def _claim(self, name: str, movable: MayMove) -> None:
        if self.check(name, movable):
            self._aside[name] = None

    def stage(self, name: str, movable: MayMove = never) -> Path:
        """A scratch path whose file is to take the name."""
        self._claim(name, movable)
        self._written.append(name)
        return self._outputs.stage(self.path / name)

    def open(self, name: str, movable: MayMove = never) -> Write:
        self._claim(name, movable)
        self._written.append(name)
        return self._outputs.open_file(self.path / name)

    def put(self, name: str, data: bytes, movable: MayMove = never, executable: bool = False) -> None:
        """A file that has these contents already stays as it is, and stays whose it is."""
        if head_of(self.path / name, len(data) + 1) == data and (self.path / name).is_file():
            self.keep(name, movable)
            if not executable or os.access(self.path / name, os.X_OK):
                return
        else:
            self._claim(name, movable)
        self._written.append(name)
        self._outputs.put(self.path / name, data, executable)

    def take(self, name: str, source: Path, movable: MayMove = never, compare: bool = True) -> None:
        """Move in a finished file or link from the same file system, unless the same file is there."""
        path = self.path / name
        if compare and not source.is_symlink() and not path.is_symlink() and same_bytes(source, path):
            self.keep(name, movable)
        else:
            self._claim(name, movable)
            self._written.append(name)
            self._outputs.adopt(self.path / name, source)

    def drop(self, name: str, movable: MayMove = never) -> None:
        """Have an outdated file go, if it is ours."""
        if self.owns(name):
            self._outputs.remove(self.path / name)
        elif self.may_move(name, movable):
            self._aside[name] = None

    def record(self, name: str) -> None:
        """Make a file ours that a script wrote on our behalf."""
        self._notes.append(self._digest(self.path / name) + b" " + os.fsencode(name))

    def move_aside(self, name: str) -> None:
        self._aside[name] = None

    def _settle(self) -> None:
        entries = [note + b"\n" for note in self._notes if note not in self._entries]
        for name in self._written:
            staged = self._outputs.staged(self.path / name)
            found = b"marked" if self._mark and self._mark in head_of(staged) else self._digest(staged)
            if name in self._aside and not (self.path / name).is_symlink() and same_bytes(staged, self.path / name):
                del self._aside[name]
            with contextlib.suppress(OSError, AttributeError):
                if self._bare:
                    os.setxattr(staged, _ATTRIBUTE, found)
                    continue
            if (entry := found + b" " + os.fsencode(name)) not in self._entries:
                entries.append(entry + b"\n")
        if entries:
            with writing(self.path / LEDGER):
                self.path.mkdir(parents=True, exist_ok=True)
                with (self.path / LEDGER).open("ab") as ledger:
                    ledger.write(b"".join(entries))
        set_aside(self.path, list(self._aside))


def new_backup(folder: Path) -> Path:
    """The first unused numbered folder of `folder`'s backup. It is not made."""
    return next(path for n in itertools.count(1) if not os.path.lexists(path := folder / BACKUP / str(n)))


def set_aside(folder: Path, names: list[str]) -> None:
    """Move files of `folder` into a new folder of its backup, and say so."""
    if not names:
        return
    with writing(folder / BACKUP):
        backup = new_backup(folder)
        for name in names:
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(backup / name)
    shown = ", ".join(names[:4]) + (", ..." if names[4:] else "")
    log.warning("files that kaldi_ev has no record of writing were moved to %s: %s", backup, shown)
