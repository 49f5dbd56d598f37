"""Kaldi's model and alignment directories, and copying a model from one to another."""

import contextlib
import logging
import os
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import MayMove, OutputFolder
from kaldi_ev.files.paths import numbered, present, require, same_bytes
from kaldi_ev.files.text import read_integer_file, read_options, read_phones
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.tables.specifiers import ReadSpec

log = logging.getLogger(__name__)
# The first say what the system is. The second only come along, so a target may keep its own.
_SYSTEM_FILES = ("final.mdl", "final.alimdl", "final.mat", "tree", "cmvn_opts", "delta_opts", "splice_opts")
_EXTRA_FILES = ("full.mat", "final.occs", "phones.txt")


def load_models(folder: Path) -> tuple[KaldiModel, KaldiModel]:
    """The si and the sat model of a directory: final.alimdl and final.mdl, or final.mdl twice if it is not SAT.

    Raises KaldiEvError unless the two `are_paired`.
    """
    sat = load_model(require(folder, "final.mdl", "a model directory"))
    si = load_model(folder / "final.alimdl") if present(folder / "final.alimdl") else sat
    check_paired(si, sat)
    return si, sat


def are_paired(one: KaldiModel, other: KaldiModel) -> bool:
    """Whether two models have the same dimension, and the same number of Gaussians in each pdf."""
    return one.gmm.dim == other.gmm.dim and one.gmm.sizes.tolist() == other.gmm.sizes.tolist()


def check_paired(one: KaldiModel, other: KaldiModel) -> None:
    """Raise KaldiEvError unless the two models `are_paired`."""
    if not are_paired(one, other):
        raise KaldiEvError(f"{one.name} and {other.name} do not belong together: their Gaussians do not pair up")


def check_phones(lang: Path, folder: Path) -> None:
    """Raise KaldiEvError if the directory `lang` numbers its phones otherwise than the model in `folder`.

    Disambiguation symbols are ignored. Nothing is checked if `lang`, or a model directory of Kaldi's, has no
    phones.txt.
    """
    settings, of_lang, of_model = mfa.settings(folder), lang / "phones.txt", folder / "phones.txt"
    if not present(of_lang):
        return
    if not settings:
        if present(of_model) and read_phones(of_lang) != read_phones(of_model):
            raise KaldiEvError(f"{of_lang} and {of_model} have different phones: they are not of one system")
        return
    given = read_phones(of_lang)
    count = max(load_model(folder / "final.mdl").transitions.topology_of)
    faults = [f"it has {max(given, default=0)} phones, and the model {count}"] if max(given, default=0) != count else []
    for number, name in (settings.phones or {}).items():
        if given.get(number, name) != name:
            faults.append(f"its phone {number} is '{given[number]}', and the model's is '{name}'")
    if faults:
        raise KaldiEvError(
            f"{lang} and {folder.name} have different phones: {faults[0]}. "
            "steps_ev/prepare_mfa.sh makes the lang directory that fits"
        )


def count_jobs(folder: Path) -> int:
    """How many jobs made an alignment directory: what num_jobs says, or without it the highest N of ali.N.gz.

    A directory with no ali.1.gz raises KaldiEvError.
    """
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
    """Every job's archive in an alignment directory, in order, for a `pattern` such as `ali.JOB.gz`. All must exist."""
    count, specs = count_jobs(folder), []
    for job in range(1, count + 1):
        if not present(path := folder / pattern.replace("JOB", str(job))):
            raise KaldiEvError(f"{path} does not exist, though {folder} was made by {count} jobs")
        specs.append(ReadSpec(path))
    return specs


def _means_the_same(one: Path, other: Path) -> bool:
    """Whether two files are equal, allowing for a model copied to text or double, and options written another way."""
    if same_bytes(one, other):
        return True
    with contextlib.suppress(KaldiEvError):
        if one.name.endswith("_opts"):
            first, second = (read_options(path) if present(path) else {} for path in (one, other))
            return first == second
        if one.name.endswith("mdl"):
            mine, theirs = load_model(one), load_model(other)
            return mine.transitions.has_same_states(theirs.transitions) and mine.gmm.matches(theirs.gmm.fingerprint)
    return False


def copy_model_dir(source: Path, target: OutputFolder, movable: MayMove, phones: Path | None = None) -> None:
    """Copy the models, tree and feature options of `source` into `target`, and remove those that `source` lacks.

    full.mat, final.occs and phones.txt come along, and `phones` is a phones.txt to copy in place of that of `source`. A
    model of the Montreal Forced Aligner gets Kaldi's files of options. Nothing happens if `target` is `source`.

    A foreign file, one that we did not write, stays if it means the same. One that differs goes into the backup if the
    rule `movable` passes it, and otherwise raises KaldiEvError. But a foreign full.mat, final.occs or phones.txt stays,
    unless it is movable and a foreign final.mdl is being replaced. If the final.mdl of `target` is a link, as
    training leaves it, and its model differs from that of `source`, then all the files of `target` count as foreign,
    in the caller's later writes too.
    """
    if target.path.exists() and target.path.samefile(source):
        return
    old_model = target.path / "final.mdl"
    if old_model.is_symlink() and not _means_the_same(source / "final.mdl", old_model):
        target.ignore_ledger()  # training leaves a link and a copy never does, so this system exists nowhere else
    translated = meta.kaldi_files() if (meta := mfa.settings(source)) else {}
    for name in _SYSTEM_FILES:
        if name in translated:
            target.put(name, translated[name], movable)
            continue
        exists = present(source / name)
        if target.is_foreign(name):
            if _means_the_same(source / name, target.path / name):
                target.record_if_movable(name, movable)
                continue
            if not target.may_move(name, movable):
                raise KaldiEvError(
                    f"{target.path} holds another model: {target.path / name} "
                    f"{'differs from' if exists else 'has no counterpart'} {source / name}, and is not kaldi_ev's to "
                    "replace. Name a new directory"
                )
        if exists:
            target.put(name, (source / name).read_bytes(), movable)
        else:
            target.drop(name, movable)
    replaced = target.is_foreign("final.mdl") and not _means_the_same(source / "final.mdl", old_model)
    for name in _EXTRA_FILES:
        path = phones if phones and name == "phones.txt" else source / name
        if target.is_foreign(name) and not (replaced and target.may_move(name, movable)):
            target.record_if_movable(name, movable)
        elif name in translated and path != phones:
            target.put(name, translated[name], movable)
        elif path.is_file():
            target.put(name, path.read_bytes(), movable)
        else:
            if os.path.lexists(path):
                log.warning("%s is a dead link or a folder, and is not copied", path)
            target.drop(name, movable)
