"""Acoustic models of the Montreal Forced Aligner: Kaldi's files, with meta.json in place of the files of options.

Early versions wrote meta.yaml, and version 3.4 puts the files into a folder `acoustic`.
"""

import contextlib
import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits
from kaldi_ev.files.paths import head_of, present
from kaldi_ev.files.text import encode_lines, read_phones
from kaldi_ev.kaldi.mfa_words import WordSettings
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.tables.matrices import load_matrix

_MEMBERS = {"final.mdl", "final.alimdl", "final.occs", "tree", "lda.mat", "phones.txt", "meta.json", "meta.yaml"}
_MOST_PITCH_DIMS = 3
_POSITIONS = ("_B", "_E", "_I", "_S")
_OWN_TOKENISERS = ("chinese", "japanese", "korean", "thai")


@dataclass(frozen=True)
class MfaSettings:
    """How the features of an aligner's model are made from cepstra. `meta` is all that its meta file says.

    As in that aligner, a model with lda.mat splices, whatever `uses_splices` and `uses_deltas` say.
    """

    folder: Path
    meta: dict[str, Any]
    cepstra: int
    uses_pitch: bool
    norm_means: bool
    delta_order: int
    contexts: tuple[int, int]
    lda: Path | None

    @cached_property
    def raw_dim(self) -> int:
        """The width of the cepstra and pitch before deltas or splicing, worked out from lda.mat or final.mdl."""
        if self.lda:
            return load_matrix(self.lda).shape[1] // (sum(self.contexts) + 1)
        return load_model(self.folder / "final.mdl").gmm.dim // (self.delta_order + 1)

    @property
    def skip_dims(self) -> list[int]:
        """The dimensions of the raw features that CMVN leaves alone: those of pitch, which follow the cepstra."""
        if not self.uses_pitch:
            return []
        known = (self.lda or present(self.folder / "final.mdl")) and self.raw_dim > self.cepstra
        return [*range(self.cepstra, self.raw_dim if known else self.cepstra + _MOST_PITCH_DIMS)]

    @property
    def silence_names(self) -> list[str]:
        """The names of the silence phones: the optional silence, that of unknown words, and in early versions `sp`."""
        early = "sp" if present(self.folder / "meta.yaml") and not present(self.folder / "meta.json") else None
        defaults = {"optional_silence_phone": "sil", "oov_phone": "spn", "other_noise_phone": early}
        return list(dict.fromkeys(str(name) for key, usual in defaults.items() if (name := self.meta.get(key, usual))))

    @property
    def word_settings(self) -> WordSettings:
        """The model's special words and its clitic marker. What it does not record has the aligner's default."""
        recorded = self.meta.get("dictionaries")
        if not isinstance(recorded, dict):
            return WordSettings()
        names = ("oov_word", "bracketed_word", "laughter_word")
        chosen = {name: str(recorded[name]) for name in names if recorded.get(name)}
        return WordSettings(**chosen, clitic_marker=str(recorded.get("clitic_marker", "'") or "")[:1])

    @property
    def own_tokeniser(self) -> str | None:
        """The model's language, if the aligner finds that language's words with a tokeniser of its own."""
        language = str(self.meta.get("language")).lower()
        if kind := self.meta.get("tokenization"):
            return None if kind == "simple" else language
        return language if language in _OWN_TOKENISERS else None

    def silence_value(self, name: str, usual: float) -> float:
        """A number of the meta file such as `silence_probability`, or `usual` if it has none."""
        value = self.meta.get(name)
        if value is None:
            return usual
        if type(value) not in (int, float) or not 0 <= value < float("inf"):
            raise KaldiEvError(f"{self.folder.name}: {name} cannot be {json.dumps(value, default=str)}")
        return float(value)

    @cached_property
    def phones(self) -> dict[int, str] | None:
        """The names of the model's phones by number, or None if they cannot be told."""
        if present(self.folder / "phones.txt"):
            return read_phones(self.folder / "phones.txt")
        mapping, listed = self.meta.get("phone_mapping"), self.meta.get("phones")
        if mapping and isinstance(mapping, dict) and all(type(number) is int for number in mapping.values()):
            return {0: "<eps>"} | {n: str(name) for name, n in mapping.items() if not str(name).startswith("#")}
        if not isinstance(listed, list | set):
            return None
        count = max(load_model(self.folder / "final.mdl").transitions.topology_of)
        for silence_endings, endings in ((("",), ("",)), (("", *_POSITIONS), _POSITIONS)):
            names = [name + ending for name in sorted(self.silence_names) for ending in silence_endings]
            names += [name + ending for name in sorted(map(str, listed)) for ending in endings]
            if len(names) == count:
                return dict(enumerate(["<eps>", *names]))
        return None

    def kaldi_files(self) -> dict[str, bytes]:
        """The contents, by name, of the files that give a Kaldi model directory the same features and phones."""
        skip = f" --skip-dims={':'.join(map(str, self.skip_dims))}" if self.uses_pitch else ""
        files = {"cmvn_opts": f"--norm-means={str(self.norm_means).lower()}{skip}\n".encode()}
        if self.phones:
            files["phones.txt"] = encode_lines((name, number) for number, name in sorted(self.phones.items()))
        if not self.lda:
            return files | {"delta_opts": b"--delta-order=%d\n" % self.delta_order}
        splicing = b"--left-context=%d --right-context=%d\n" % self.contexts
        return files | {"splice_opts": splicing, "final.mat": self.lda.read_bytes()}


def _parse_yaml(text: bytes) -> Any:
    import yaml  # few jobs meet such a model

    class Loader(yaml.SafeLoader):
        """Reads the Python objects that early versions dumped as None, and never makes them."""

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", lambda *_: None)
    try:
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def _read_meta(path: Path, needed: bool) -> dict[str, Any] | None:
    """The contents of the aligner's meta.json or meta.yaml, or None if there is none and it is not `needed`."""
    try:
        meta = (_parse_yaml if path.suffix == ".yaml" else json.loads)(path.read_bytes()) if present(path) else {}
        architecture, features = meta["architecture"], {} if meta["features"] == "mfcc+deltas" else meta["features"]
        features = {name: value for name, value in dict(features).items() if value is not None}
    except (ValueError, KeyError, TypeError, RecursionError):
        if not needed:
            return None
        raise KaldiEvError(
            f"{path.parent} has lda.mat and no final.mat, as Montreal Forced Aligner writes, but no readable "
            f"{path.name} with that model's architecture and features. Link final.mat to lda.mat, and put the model's "
            "splicing (usually --left-context=3 --right-context=3) into splice_opts"
        ) from None
    if architecture != "gmm-hmm":
        raise KaldiEvError(f"{path}: the architecture is '{architecture}', and a gmm-hmm model is needed")
    return meta | {"features": features}


def settings(folder: Path) -> MfaSettings | None:
    """The settings of the aligner's model in `folder`, or None if the folder is to be read as Kaldi's."""
    lda = folder / "lda.mat" if present(folder / "lda.mat") else None
    if present(folder / "final.mat") or (not lda and present(folder / "cmvn_opts")):
        return None
    path = next((folder / name for name in ("meta.json", "meta.yaml") if present(folder / name)), folder / "meta.json")
    if (meta := _read_meta(path, bool(lda))) is None:
        return None

    def setting(name: str, default: int, older: str = "") -> Any:
        value = meta["features"].get(name, meta["features"].get(older, default))
        if type(value) is not type(default) or not 0 <= value <= limits.MAX_CONTEXT:
            raise KaldiEvError(f"{path}: {name} cannot be {json.dumps(value, default=str)}")
        return value

    if setting("uses_voiced", False):
        raise KaldiEvError(f"{path}: uses_voiced is not supported, since we drop no frames")
    if setting("uses_splices", False) and not lda:
        raise KaldiEvError(f"{path}: uses_splices needs {folder / 'lda.mat'}, which does not exist")
    return MfaSettings(
        folder,
        meta,
        setting("num_coefficients", 13),
        setting("use_pitch", False, "pitch"),
        setting("uses_cmvn", True),
        2 * setting("uses_deltas", True, "deltas"),
        (setting("splice_left_context", 3), setting("splice_right_context", 3)),
        lda,
    )


def model_folder(path: Path) -> Path:
    """The folder that holds the model: `path`/acoustic if only that has a final.mdl, and otherwise `path`."""
    inner = path / "acoustic"
    return inner if not os.path.lexists(path / "final.mdl") and (inner / "final.mdl").is_file() else path


def is_zip(path: Path) -> bool:
    """Whether `path` is a file whose name ends in .zip, or whose first bytes are those of a zip."""
    return present(path) and path.is_file() and (path.suffix == ".zip" or head_of(path, 4) == b"PK\3\4")


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A context with a temporary folder that holds the model in the zip `path`.

    Only a model's own files come out, so no name in the zip can lead elsewhere.
    """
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
