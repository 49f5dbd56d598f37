"""Kaldi's model and alignment directories, and copying a model from one to another."""

import contextlib
import logging
import os
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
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
    """The si and the sat model of a directory: final.alimdl and final.mdl, or final.mdl twice if it is not SAT."""
    sat = load_model(require(folder, "final.mdl", "a model directory"))
    si = load_model(folder / "final.alimdl") if present(folder / "final.alimdl") else sat
    check_paired(si, sat)
    return si, sat


def si_model_path(folder: Path) -> Path:
    """The model in `folder` for speaker-independent features: final.alimdl, or else final.mdl."""
    return folder / ("final.alimdl" if (folder / "final.alimdl").is_file() else "final.mdl")


def are_paired(one: KaldiModel, other: KaldiModel) -> bool:
    """Whether two models have the same dimension, and the same number of Gaussians in each pdf."""
    return one.gmm.dim == other.gmm.dim and one.gmm.sizes.tolist() == other.gmm.sizes.tolist()


def check_paired(one: KaldiModel, other: KaldiModel) -> None:
    """Raise KaldiEvError unless the two models `are_paired`."""
    if not are_paired(one, other):
        raise KaldiEvError(f"{one.name} and {other.name} do not belong together: their Gaussians do not pair up")


def check_phones(lang: Path, folder: Path) -> None:
    """Raise KaldiEvError if the directory `lang` numbers its phones otherwise than the model in `folder`."""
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
    """The number of jobs that made an alignment directory."""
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


def refuse_other_model(source: Path, target: Path) -> None:
    """Raise KaldiEvError if `target` holds another model than `source` does, unless that is only a copy of ours."""
    folder = OutputFolder(target, Outputs())
    was_trained = (target / "final.mdl").is_symlink()  # training leaves a link, and a copy never does
    made_by_us = meta.kaldi_files() if (meta := mfa.settings(source)) else {}
    for name in _SYSTEM_FILES:
        is_precious = folder.is_foreign(name) or (was_trained and os.path.lexists(target / name))
        if is_precious and name not in made_by_us and not _means_the_same(source / name, target / name):
            relation = "differs from" if present(source / name) else "has no counterpart"
            raise KaldiEvError(
                f"{target} holds another model: {target / name} {relation} {source / name}, and is not kaldi_ev's to "
                "replace. Name a new directory"
            )


def copy_model_dir(source: Path, target: OutputFolder, phones: Path | None = None) -> None:
    """Copy the models, tree and feature options of `source` into `target`.

    Foreign files stay, since `refuse_other_model` has shown them to be of the same model.
    """
    if target.path.exists() and target.path.samefile(source):
        return
    refuse_other_model(source, target.path)
    files = meta.kaldi_files() if (meta := mfa.settings(source)) else {}
    if phones:
        files["phones.txt"] = phones.read_bytes()
    for name in (*_SYSTEM_FILES, *_EXTRA_FILES):
        if target.is_foreign(name) and (name in _EXTRA_FILES or name not in files):
            continue
        if name in files:
            target.put(name, files[name])
        elif present(source / name) if name in _SYSTEM_FILES else (source / name).is_file():
            target.put(name, (source / name).read_bytes())
        else:
            if os.path.lexists(source / name):
                log.warning("%s is a dead link or a folder, and is not copied", source / name)
            target.drop(name)
