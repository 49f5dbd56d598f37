"""Kaldi's model and alignment directories, and copying a model from one to another."""

from __future__ import annotations

import contextlib
import logging
import os
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import MayMove, OutputFolder, same_bytes
from kaldi_ev.files.paths import numbered, present, require
from kaldi_ev.files.text import read_integer_file, read_options, read_phones
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.lang_dir import check_same_phones
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.tables.specifiers import ReadSpec

log = logging.getLogger(__name__)
# The first say what the system is. The second only come along, so a target may keep its own.
_SYSTEM_FILES = ("final.mdl", "final.alimdl", "final.mat", "tree", "cmvn_opts", "delta_opts", "splice_opts")
_EXTRA_FILES = ("full.mat", "final.occs", "phones.txt")


def load_models(folder: Path) -> tuple[KaldiModel, KaldiModel]:
    """The model for speaker-independent features, and final.mdl. They differ on a SAT system."""
    final = load_model(require(folder, "final.mdl", "a model directory"))
    if not present(folder / "final.alimdl"):
        return final, final
    independent = load_model(folder / "final.alimdl")
    check_paired(independent, final)
    return independent, final


def are_paired(one: KaldiModel, other: KaldiModel) -> bool:
    return one.gmm.dim == other.gmm.dim and one.gmm.sizes.tolist() == other.gmm.sizes.tolist()


def check_paired(one: KaldiModel, other: KaldiModel) -> None:
    if not are_paired(one, other):
        raise KaldiEvError(f"{one.name} and {other.name} do not belong together: their Gaussians do not pair up")


def check_phones(lang: Path, folder: Path) -> None:
    """Refuse a lang directory that numbers its phones otherwise than the model in `folder`."""
    if not (settings := mfa.settings(folder)) or not present(lang / "phones.txt"):
        check_same_phones(lang, folder)
        return
    given = read_phones(lang / "phones.txt")
    count = max(load_model(folder / "final.mdl").transitions.topology_of)
    faults = [f"it has {max(given, default=0)} phones, and the model {count}"] * (max(given, default=0) != count)
    for number, name in (settings.phones or {}).items():
        if given.get(number, name) != name:
            faults.append(f"its phone {number} is '{given[number]}', and the model's is '{name}'")
    if faults:
        raise KaldiEvError(
            f"{lang} and {folder.name} have different phones: {faults[0]}. "
            "steps_ev/prepare_mfa.sh makes the lang directory that fits"
        )


def count_jobs(folder: Path) -> int:
    """How many jobs made an alignment directory."""
    if not present(folder / "ali.1.gz") and mfa.settings(folder):
        raise KaldiEvError(
            f"{folder.name} is a model of the Montreal Forced Aligner, with no alignments. "
            "steps_ev/align_ev.sh takes it, and leaves a directory with alignments and final.ev"
        )
    require(folder, "ali.1.gz", "an alignment directory")
    if not present(folder / "num_jobs"):
        return max(numbered(folder, "ali.JOB.gz"))
    numbers = read_integer_file(folder / "num_jobs")
    if len(numbers) != 1 or numbers == [0]:
        raise KaldiEvError(f"{folder / 'num_jobs'} must hold one positive number{'' if numbers else ', and is empty'}")
    return numbers[0]


def job_files(folder: Path, pattern: str) -> list[ReadSpec]:
    """The archives `pattern` of all the jobs, with JOB for the number."""
    count, paths = count_jobs(folder), []
    for job in range(1, count + 1):
        paths.append(folder / pattern.replace("JOB", str(job)))
        if not present(paths[-1]):
            raise KaldiEvError(f"{paths[-1]} does not exist, though {folder} was made by {count} jobs")
    return [ReadSpec(path) for path in paths]


def _means_the_same(one: Path, other: Path) -> bool:
    """Allows for a model that was copied to text or to double, and for options written another way."""
    if same_bytes(one, other):
        return True
    with contextlib.suppress(KaldiEvError):
        if one.name.endswith("_opts"):
            first, second = (read_options(path) if present(path) else {} for path in (one, other))
            return first == second
        if one.name.endswith("mdl"):
            mine, theirs = load_model(one), load_model(other)
            same_ids = np.array_equal(mine.transitions.tuples, theirs.transitions.tuples)
            return same_ids and mine.gmm.matches(theirs.gmm.fingerprint)
    return False


def copy_model_dir(source: Path, target: OutputFolder, movable: MayMove, phones: Path | None = None) -> None:
    """Make `target` the same model directory as `source`, unless it holds somebody's other system."""
    if target.path.exists() and target.path.samefile(source):
        return
    trained = target.path / "final.mdl"
    if trained.is_symlink() and not _means_the_same(source / "final.mdl", trained):
        target.disown()  # training leaves a link and a copy never does, so this system exists nowhere else
    translated = meta.kaldi_files() if (meta := mfa.settings(source)) else {}
    for name in _SYSTEM_FILES:
        if name in translated:
            target.put(name, translated[name], movable)
            continue
        exists = present(source / name)
        if target.is_foreign(name):
            if _means_the_same(source / name, target.path / name):
                target.keep(name, movable)
                continue
            if not target.may_move(name, movable):
                raise KaldiEvError(
                    f"{target.path} holds another model: {target.path / name} "
                    f"{'differs from' if exists else 'has no counterpart'} {source / name}, and is not kaldi_ev's to "
                    "replace. Name a new directory, or check the order of the arguments"
                )
        if exists:
            target.put(name, (source / name).read_bytes(), movable)
        else:
            target.drop(name, movable)
    replaced = target.is_foreign("final.mdl") and not _means_the_same(source / "final.mdl", target.path / "final.mdl")
    for name in _EXTRA_FILES:
        path = phones if phones and name == "phones.txt" else source / name
        if target.is_foreign(name) and not (replaced and target.may_move(name, movable)):
            target.keep(name, movable)
        elif name in translated and path != phones:
            target.put(name, translated[name], movable)
        elif path.is_file():
            target.put(name, path.read_bytes(), movable)
        else:
            if os.path.lexists(path):
                log.warning("%s is a dead link or a folder, and is not copied", path)
            target.drop(name, movable)
