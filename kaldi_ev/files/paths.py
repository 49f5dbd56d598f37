"""Whether a file is there. One that is there but cannot be used is never taken for an absent one."""

from __future__ import annotations

import os
from pathlib import Path

from kaldi_ev.errors import KaldiEvError


def present(path: Path) -> bool:
    """Whether the optional file `path` exists."""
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
    if not present(folder) or not folder.is_dir():
        raise KaldiEvError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}; expected {kind}")


def require(folder: Path, name: str, kind: str) -> Path:
    """The file `name`, without which `folder` is not `kind`."""
    require_folder(folder, kind)
    if not present(folder / name):
        raise KaldiEvError(
            f"{folder / name} does not exist, so {folder} is not {kind}; check the order of the arguments"
        )
    return folder / name


def numbered(folder: Path, pattern: str) -> dict[int, str]:
    """The names in `folder` that are `pattern` with a number for JOB, by that number."""
    before, after = pattern.split("JOB")
    names = (path.name for path in folder.glob(f"{before}*{after}"))
    found = {name.removeprefix(before).removesuffix(after): name for name in names}
    return dict(sorted((int(job), name) for job, name in found.items() if job.isascii() and job.isdigit()))
