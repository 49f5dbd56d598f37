"""Questions about files: whether they exist, how they start, and whether two are the same."""

import contextlib
import filecmp
import os
from pathlib import Path

from kaldi_ev.errors import KaldiEvError

# For each kind of Kaldi's directories, the files that mark it, and others that it may be asked for.
_KINDS = {
    "a data directory": (("feats.scp", "wav.scp", "utt2spk"), ("cmvn.scp", "text")),
    "a lang directory": (("L.fst",), ("words.txt", "phones.txt", "oov.int", "phones")),
    "a graph directory": (("HCLG.fst",), ("words.txt", "phones")),
    "a model directory": (("final.mdl", "tree"), ("final.ev", "ali.1.gz", "lat.1.gz", "num_jobs")),
}


def present(path: Path) -> bool:
    """Whether the optional file or folder `path` exists.

    A dead link is an error, so that it is never taken for an absent file.
    """
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        for link in (path, path.parent):
            if link.is_symlink() and not link.exists():
                raise KaldiEvError(f"{link} is a link to {os.readlink(link)}, which does not exist") from None
        return False
    except (OSError, ValueError) as error:
        raise KaldiEvError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    return True


def require_folder(folder: Path, kind: str) -> None:
    """Raise KaldiEvError unless `folder` is a folder. `kind` says what was expected, such as "a data directory"."""
    if not present(folder) or not folder.is_dir():
        raise KaldiEvError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}; expected {kind}")


def require(folder: Path, name: str, kind: str) -> Path:
    """The path `folder`/`name`, which must exist for `folder` to be of the `kind` "a data directory" or the like."""
    require_folder(folder, kind)
    if not present(folder / name):
        raise KaldiEvError(f"{folder / name} does not exist, so {folder} is not {kind}{_mix_up(folder / name)}")
    return folder / name


def require_files(*paths: Path | None) -> None:
    """Raise KaldiEvError unless each of the `paths` that is not None exists."""
    for path in filter(None, paths):
        if path.parent.is_file():
            raise KaldiEvError(f"{path.parent} is no folder. Of the scripts, only the aligning ones take a model's zip")
        if not present(path):
            raise KaldiEvError(f"{path} does not exist{_mix_up(path)}")


def _mix_up(missing: Path) -> str:
    """Words to end a message about a `missing` file, if its folder is of a kind that never has it. Otherwise empty."""
    wanted = missing.parent if missing.parent.name == "phones" else missing
    kinds = [kind for kind, (marks, _) in _KINDS.items() if any(os.path.exists(wanted.parent / each) for each in marks)]
    usual = [kind for kind, (marks, others) in _KINDS.items() if wanted.name in marks + others]
    if not kinds or not usual or set(kinds) & set(usual):
        return ""
    return f"; {wanted.parent} is {kinds[0]}, so check the order of the arguments"


def head_of(path: Path, size: int = 4096) -> bytes:
    """The first `size` bytes of a plain file. Empty if `path` is missing, unreadable, or anything but a file."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size)
    return b""


def same_bytes(one: Path, other: Path) -> bool:
    """Whether both paths are files, and have the same contents."""
    filecmp.clear_cache()  # it trusts time stamps
    return one.is_file() and other.is_file() and filecmp.cmp(one, other, shallow=False)


def numbered(folder: Path, pattern: str) -> dict[int, str]:
    """The names in `folder` that match a `pattern` such as `ali.JOB.gz`, by job number, in order."""
    before, after = pattern.split("JOB")
    names = (path.name for path in folder.glob(f"{before}*{after}"))
    found = {name.removeprefix(before).removesuffix(after): name for name in names}
    return dict(sorted((int(job), name) for job, name in found.items() if job.isascii() and job.isdigit()))


def remove_if_empty(folder: Path) -> None:
    """Remove `folder` if it is an empty folder that can be removed. A link to one stays."""
    with contextlib.suppress(OSError):
        folder.rmdir()
