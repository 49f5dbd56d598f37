"""Writing into a user's folder without destroying a file that we did not write.

There is one rule. A file is ours if the folder's ledger has the line `<digest> <name>` for its present contents, and
is foreign if not. We replace and remove only our own. A foreign file that is in the way goes into the folder's backup.

The ledger only ever grows, and does so before files take their names. So neither a kill nor another job in the same
folder can make a file of ours foreign.
"""

import contextlib
import hashlib
import itertools
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, Write, writing
from kaldi_ev.files.paths import head_of, remove_if_empty, same_bytes

log = logging.getLogger(__name__)
LEDGER, BACKUP = ".kaldi-ev", ".backup"


def digest(path: Path) -> bytes:
    """The first 32 hexadecimal digits of the SHA-256 of a file's contents, or of a link's text."""
    total = hashlib.sha256()
    if path.is_symlink():
        total.update(b"a link to " + os.fsencode(os.readlink(path)))
    else:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                total.update(piece)
    return total.hexdigest()[:32].encode()


class OutputFolder:
    """A folder into which a command writes files whose names the command chooses itself.

    Nothing in the folder changes until `outputs` ends well. With `refuses`, a foreign file in the way raises
    KaldiEvError. That is for a command which should never have been given a folder with such files.
    """

    def __init__(self, path: Path, outputs: Outputs, refuses: bool = False) -> None:
        self.path, self._outputs, self._refuses = path, outputs, refuses
        self._ledger = set((path / LEDGER).read_bytes().splitlines()) if (path / LEDGER).is_file() else set()
        self._written: dict[str, Path] = {}  # where each new file lies for now
        self._in_the_way: list[str] = []
        outputs.before_commit(self._update_ledger_and_back_up)

    def owns(self, name: str) -> bool:
        """Whether the file `name` exists and is ours."""
        return bool(self._ledger) and _is_file(self.path / name) and _line(name, self.path / name) in self._ledger

    def is_foreign(self, name: str) -> bool:
        """Whether something called `name` exists and is not ours."""
        return os.path.lexists(self.path / name) and not self.owns(name)

    def stage(self, name: str) -> Path:
        """Return a scratch path for the caller to write. At the end, that file becomes `name` in this folder."""
        self._make_way(name)
        self._written[name] = self._outputs.stage(self.path / name)
        return self._written[name]

    def open(self, name: str) -> Write:
        """Start the file `name`, and return a function that appends bytes to it."""
        return self._outputs.open_staged(self.stage(name), self.path / name)

    def put(self, name: str, data: bytes, executable: bool = False) -> None:
        """Write `data` as the file `name`. A file that is like that already is left alone, and keeps its owner."""
        path = self.path / name
        has_data = path.is_file() and head_of(path, len(data) + 1) == data
        if not has_data or (executable and not os.access(path, os.X_OK)):
            with writing(path):
                staged = self.stage(name)
                staged.touch(0o777 if executable else 0o666)
                staged.write_bytes(data)

    def move_in(self, name: str, source: Path) -> None:
        """Rename `source`, a finished file on the same file system, to `name` in this folder at the end."""
        self._make_way(name)
        self._written[name] = source
        self._outputs.adopt(self.path / name, source)

    def drop(self, name: str) -> None:
        """Remove the file `name` if it is ours. A foreign one stays."""
        if self.owns(name):
            self._outputs.remove(self.path / name)

    def clear(self, name: str) -> None:
        """Remove the file `name` if it is ours. A foreign one goes into the backup."""
        self._make_way(name)
        self._outputs.remove(self.path / name)

    def record(self, name: str) -> None:
        """List as ours the existing file `name`, which another program wrote for us."""
        self._written[name] = self.path / name

    def _make_way(self, name: str) -> None:
        if _is_file(self.path / name) and not self.owns(name):
            if self._refuses:
                raise not_ours_error(self.path / name)
            self._in_the_way.append(name)

    def _update_ledger_and_back_up(self) -> None:
        if lines := sorted({_line(name, file) for name, file in self._written.items()} - self._ledger):
            with writing(self.path / LEDGER):
                self.path.mkdir(parents=True, exist_ok=True)
                with (self.path / LEDGER).open("ab") as ledger:
                    ledger.write(b"\n".join(lines) + b"\n")
        set_aside(self.path, [name for name in self._in_the_way if not self._stays_the_same(name)])

    def _stays_the_same(self, name: str) -> bool:
        old = self.path / name
        return name in self._written and not old.is_symlink() and same_bytes(self._written[name], old)


def not_ours_error(path: Path) -> KaldiEvError:
    """The error for a foreign `path` that is in the way."""
    return KaldiEvError(
        f"{path} exists, and kaldi_ev did not write it or it was changed since; move it, or write elsewhere"
    )


def is_ours(path: Path) -> bool:
    """Whether the ledger beside `path` lists the file with its present contents."""
    return OutputFolder(path.parent, Outputs()).owns(path.name)


def set_aside(folder: Path, names: list[str]) -> None:
    """Move the files `names` of `folder` into a new folder of its backup now, with a warning."""
    if not names:
        return
    backup = _new_backup(folder)
    for name in names:
        with writing(backup):
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(backup / name)
    shown = ", ".join(names[:4]) + (", ..." if names[4:] else "")
    log.warning("files that kaldi_ev has no record of writing were moved to %s: %s", backup, shown)


@contextlib.contextmanager
def guarded(folder: Path, patterns: Iterable[str]) -> Iterator[None]:
    """A context in which any program may overwrite or remove the files of `folder` that match the glob `patterns`.

    The foreign ones are first copied into the backup. At the end, the copies of those that did not change are removed,
    and whatever is new becomes ours.
    """
    backup = _new_backup(folder)
    for name in _foreign_files(OutputFolder(folder, Outputs()), patterns):
        with writing(backup):
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, backup / name, follow_symlinks=False)
    try:
        yield
    finally:
        _settle(folder, patterns, backup)


def _settle(folder: Path, patterns: Iterable[str], backup: Path) -> None:
    unchanged = set()
    with Outputs() as outputs:
        target = OutputFolder(folder, outputs)
        for name in _foreign_files(target, patterns):
            if _is_file(backup / name) and digest(backup / name) == digest(folder / name):
                unchanged.add(name)
            else:
                target.record(name)
    for link in filter(Path.is_symlink, backup.glob("*")):  # final.mdl and its model stay in the backup together
        pair = {link.name, os.readlink(link)}
        if _is_file(backup / os.readlink(link)) and link.resolve().parent == backup.resolve() and pair - unchanged:
            unchanged -= pair
    for name in unchanged:
        (backup / name).unlink()
    for path in (*sorted(backup.glob("**"), reverse=True), backup.parent):
        remove_if_empty(path)
    if backup.exists():
        log.warning("the earlier results that this run overwrote are in %s", backup)


def _foreign_files(folder: OutputFolder, patterns: Iterable[str]) -> list[str]:
    paths = (path for pattern in patterns for path in folder.path.glob(pattern) if _is_file(path))
    return sorted(filter(folder.is_foreign, {str(path.relative_to(folder.path)) for path in paths}))


def _new_backup(folder: Path) -> Path:
    return next(path for n in itertools.count(1) if not os.path.lexists(path := folder / BACKUP / str(n)))


def _is_file(path: Path) -> bool:
    return path.is_symlink() or path.is_file()


def _line(name: str, file: Path) -> bytes:
    return digest(file) + b" " + os.fsencode(name)
