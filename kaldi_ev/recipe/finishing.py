"""What we do before and after a recipe's own script runs: save earlier results, and leave final.ev with the new."""

import contextlib
import logging
import os
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import BACKUP, OutputFolder, refuse_unless_marked
from kaldi_ev.files.text import read_pairs
from kaldi_ev.kaldi.model_dir import count_jobs, load_models
from kaldi_ev.options import SpaceJobOptions
from kaldi_ev.pipeline.finding import suggest_finding
from kaldi_ev.recipe import earlier_results
from kaldi_ev.recipe.found_in_script import ScriptSpeakers
from kaldi_ev.recipe.job_runner import JobRunner
from kaldi_ev.recipe.kaldi_scripts import Role
from kaldi_ev.recipe.model_choice import si_model_path
from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space
from kaldi_ev.recipe.step_outputs import link_space
from kaldi_ev.store.ev_file import MARK, EvFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EndedScript:
    """The exit status of a recipe's script that wrote into `target`, and its variables at that point.

    `cmd` is its job runner, `split` its split data directory, `source` the model directory that an aligning script
    read, `ali_dir` the one that a training script read, and `features` the rspecifier of its speaker-independent
    features, with JOB. With `find_speakers`, a space is built from the speakers that are found.
    """

    target: Path
    status: int
    cmd: str
    lang: Path
    split: Path
    source: Path
    ali_dir: Path
    features: str
    num_threads: int
    find_speakers: bool


def begin(role: Role, target: Path) -> str:
    """Copy the results and logs in `target` that are not ours into its backup, and return a note for `finish`.

    Results that an earlier run of ours wrote are not saved, and the script may overwrite them. Nothing is backed up for
    Role.ADD_SPACE, or within the scratch folder of train_sat_ev.sh. The note holds a time stamp of final.mdl and the
    backup's name.
    """
    ScriptSpeakers(target).remove()
    backup = earlier_results.save(target) if _keeps_earlier_results(role) else None
    return shlex.join([_model_stamp(target), backup.name if backup else ""])


def finish(role: Role, script: EndedScript, begun: str, options: SpaceJobOptions) -> None:
    """Settle the backup, and leave the final.ev that fits the model in the target. `begun` is the note from `begin`.

    Our final.ev of a model that the script replaced is removed. If the script succeeded, an aligning one gets its
    source's final.ev, a training one gets a new one if it made a SAT model, and Role.ADD_SPACE gets one unless it has
    it. A fault here is only a warning, so that the script's own results and status stand.
    """
    target, (stamp, backup) = script.target, shlex.split(begun)
    if not target.is_dir():
        return
    try:
        if _keeps_earlier_results(role):
            earlier_results.settle(target, target / BACKUP / backup if backup else None)
        has_new_model = _model_stamp(target) != stamp
        if has_new_model and not _has_own_space(target):
            with Outputs() as outputs:
                OutputFolder(target, outputs, mark=MARK).drop("final.ev")
        if script.status != 0:
            return
        if role.estimates and not script.find_speakers:
            _suggest_finding(script.split.parent)
        if role is Role.ALIGN:
            _copy_space(script.source, target)
        elif role is Role.ADD_SPACE:
            if not _has_own_space(target):
                _add_space(script, target, None, options)  # get_fmllr_basis.sh's features lack the model's options
        elif has_new_model and (target / "final.alimdl").exists():
            _add_space(script, script.ali_dir, script.features, options)
    except (KaldiEvError, OSError) as error:
        log.warning("there is no new %s: %s. steps_ev/train_ev.sh makes one", target / "final.ev", error)
    finally:
        ScriptSpeakers(target).remove()


def _suggest_finding(data: Path) -> None:
    with contextlib.suppress(KaldiEvError):
        utt2spk = read_pairs(data / "utt2spk")
        suggest_finding(len(utt2spk), len(set(utt2spk.values())), "--find-speakers true")


def _model_stamp(target: Path) -> str:
    """A word that changes whenever final.mdl is written or linked anew."""
    with contextlib.suppress(OSError):
        return str((target / "final.mdl").lstat().st_ctime_ns)
    return "none"


def _keeps_earlier_results(role: Role) -> bool:
    """Whether a backup is needed. get_fmllr_basis.sh overwrites no model, and train_sat_ev.sh has a scratch folder."""
    return role is not Role.ADD_SPACE and not os.environ.get("KALDI_EV_SCRATCH")


def _has_own_space(folder: Path) -> bool:
    """Whether `folder` has a final.ev that is of its models."""
    try:
        file, (si_model, sat_model) = EvFile(folder), load_models(folder)
        return file.fits(si_model.gmm, sat_model.gmm)
    except KaldiEvError:
        return False


def _copy_space(source: Path, target: Path) -> None:
    """Let the space follow the model that an aligning script has copied."""
    if _has_own_space(source):
        refuse_unless_marked(target / "final.ev", MARK)
        with tempfile.TemporaryDirectory(prefix=".kaldi-ev-work", dir=target) as scratch, Outputs() as outputs:
            link_space(source / "final.ev", OutputFolder(target, outputs, mark=MARK), Path(scratch), new_model=True)


def _add_space(script: EndedScript, source: Path, features: str | None, options: SpaceJobOptions) -> None:
    """Build final.ev from the model, alignments and transforms that the script left. It started from `source`."""
    target = script.target
    refuse_unless_marked(target / "final.ev", MARK)
    log.info("building %s", target / "final.ev")
    transforms = f"{target}/trans.JOB" if (target / "trans.1").exists() else None
    models = target / "final.mdl", si_model_path(target)
    speech = AlignedSpeech(script.split, script.lang, *models, f"{target}/ali.JOB.gz", transforms, features)
    runner = JobRunner(tuple(script.cmd.split()), count_jobs(target))
    if script.find_speakers and (found := ScriptSpeakers(target).regroup(speech, runner, source, script.num_threads)):
        speech, runner = found.speech, found.runner
    if not build_space(speech, runner, target, f"{target}/log/ev", options, script.num_threads):
        raise KaldiEvError("it needs two speakers with speech")
