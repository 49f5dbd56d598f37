"""Acoustic models of the Montreal Forced Aligner: Kaldi's files, with meta.json in place of the files of options."""

from __future__ import annotations

import contextlib
import json
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io import limits
from kaldi_ev.io.ownership import head_of
from kaldi_ev.io.paths import present

_MEMBERS = {"final.mdl", "final.alimdl", "final.occs", "tree", "lda.mat", "phones.txt", "meta.json", "meta.yaml"}
_MOST_PITCH_DIMS = 3


@dataclass(frozen=True)
class Settings:
    """As in that aligner, a model with lda.mat splices, whatever `uses_splices` and `uses_deltas` say. Pitch follows
    the cepstra, and keeps its mean."""

    norm_means: bool
    skip_dims: list[int]
    delta_order: int
    contexts: tuple[int, int]
    lda: Path | None

    def kaldi_files(self) -> dict[str, bytes]:
        """What says the same in a directory of Kaldi's."""
        skip = f" --skip-dims={':'.join(map(str, self.skip_dims))}" * bool(self.skip_dims)
        files = {"cmvn_opts": f"--norm-means={str(self.norm_means).lower()}{skip}\n".encode()}
        if not self.lda:
            return files | {"delta_opts": b"--delta-order=%d\n" % self.delta_order}
        splicing = b"--left-context=%d --right-context=%d\n" % self.contexts
        return files | {"splice_opts": splicing, "final.mat": self.lda.read_bytes()}


def _features(path: Path, needed: bool) -> dict[str, Any] | None:
    """Unless it is `needed`, a meta.json that is not that aligner's is somebody's own, and is passed over."""
    try:
        meta = json.loads(path.read_bytes()) if present(path) else {}
        architecture, features = meta["architecture"], dict(meta["features"])
    except (ValueError, KeyError, TypeError, RecursionError):
        if not needed:
            return None
        raise KaldiEvError(
            f"{path.parent} has lda.mat and no final.mat, as Montreal Forced Aligner writes, but no readable meta.json "
            "with that model's architecture and features. Link final.mat to lda.mat, and put the model's splicing "
            "(usually --left-context=3 --right-context=3) into splice_opts"
        ) from None
    if architecture != "gmm-hmm":
        raise KaldiEvError(f"{path}: the architecture is '{architecture}', and a gmm-hmm model is needed")
    return {name: value for name, value in features.items() if value is not None}


def settings(folder: Path) -> Settings | None:
    """None for a directory of Kaldi's, or one that has been given Kaldi's files."""
    path, lda = folder / "meta.json", folder / "lda.mat" if present(folder / "lda.mat") else None
    if present(folder / "final.mat") or (not lda and present(folder / "cmvn_opts")):
        return None
    if (features := _features(path, bool(lda))) is None:
        return None

    def setting(name: str, default: int, older: str = "") -> Any:
        value = features.get(name, features.get(older, default))
        if type(value) is not type(default) or not 0 <= value <= limits.MAX_CONTEXT:
            raise KaldiEvError(f"{path}: {name} cannot be {json.dumps(value)}")
        return value

    if setting("uses_voiced", False):
        raise KaldiEvError(f"{path}: uses_voiced is not supported, since we drop no frames")
    if setting("uses_splices", False) and not lda:
        raise KaldiEvError(f"{path}: uses_splices needs {folder / 'lda.mat'}, which does not exist")
    cepstra = setting("num_coefficients", 13)
    return Settings(
        setting("uses_cmvn", True),
        [*range(cepstra, cepstra + _MOST_PITCH_DIMS)] * setting("use_pitch", False, "pitch"),
        2 * setting("uses_deltas", True, "deltas"),
        (setting("splice_left_context", 3), setting("splice_right_context", 3)),
        lda,
    )


def is_zip(path: Path) -> bool:
    return present(path) and path.is_file() and (path.suffix == ".zip" or head_of(path, 4) == b"PK\3\4")


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary folder of the zip's name. Only a model's own files come out, so no name in it can lead elsewhere."""
    import zipfile  # every job loads this module, and few meet a zip

    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, path.name)).mkdir()
        try:
            with zipfile.ZipFile(path) as archive:
                names = {PurePosixPath(name): name for name in archive.namelist()}
                models = [name.parent for name in names if name.name == "final.mdl"]
                if len(models) != 1:
                    raise KaldiEvError(f"{path} holds {len(models)} files named final.mdl, and a model's zip holds one")
                for member in (name for name in names if name.parent == models[0] and name.name in _MEMBERS):
                    with archive.open(names[member]) as source, (folder / member.name).open("wb") as target:
                        shutil.copyfileobj(source, target)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
            raise KaldiEvError(f"{path} is a damaged or unreadable zip: {error}") from None
        yield folder
