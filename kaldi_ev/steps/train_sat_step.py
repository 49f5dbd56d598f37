"""`steps_ev/train_sat_ev.sh` and `steps_ev/get_basis_ev.sh`, which run the recipe's own script with our hooks."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import require_files
from kaldi_ev.jobs.space_jobs import space_options
from kaldi_ev.jobs.splits import split_data
from kaldi_ev.jobs.workspace import RESULTS, check_skipped, say, workspace
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.mfa_features import check_features_for
from kaldi_ev.kaldi.model_dir import copy_model_dir, count_jobs, job_files
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import IGNORED, STAGE, RunnerOptions, SpaceStepOptions, changed, dashed, option, part
from kaldi_ev.replace.estimating import EstimatingScript
from kaldi_ev.replace.kaldi_scripts import Role, own_script
from kaldi_ev.replace.private_copy import PrivateCopy
from kaldi_ev.steps.checks import check_text, require_plain_paths
from kaldi_ev.tables.matrices import read_integers
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.usage import parsing as opt

_FIRST_STAGE = -5
_SIZES = click.argument("sizes", nargs=2, metavar="LEAVES GAUSSIANS")
_TO_RESUME = ("tree", "treeacc", "questions.*", "[0-9]*.*", "ali.*.gz", "fsts.*.gz", "trans.*")
_TRAINED = (*_TO_RESUME, "final.*", "full.mat", "*_opts")
_OF_TRAIN_SAT = """exit_stage num_iters fmllr_iters realign_iters max_iter_inc power cluster_thresh train_tree beam
    retry_beam careful boost_silence silence_weight fmllr_update_type scale_opts phone_map context_opts tree_stats_opts
    cluster_phones_opts compile_questions_opts"""


@dataclass(frozen=True)
class SatOptions(SpaceStepOptions, RunnerOptions):
    """The options of train_sat_ev.sh."""

    stage: int = option(_FIRST_STAGE, STAGE, "Where to start. Stages below 1 make the tree. The others are iterations.")
    method: str = option("auto", str, "The method that estimates the transforms.")
    basis_fmllr_opts: str = option("", str, IGNORED)


@dataclass(frozen=True)
class BasisOptions(SpaceStepOptions, RunnerOptions):
    """The options of get_basis_ev.sh."""

    stage: str = option("0", str, IGNORED)
    scale_opts: str = option("--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1", str, IGNORED)


@opt.step(SatOptions, opt.passed_on(_OF_TRAIN_SAT), _SIZES, opt.arguments("data_dir", "lang", "ali_dir", "target"))
def train_sat_ev(
    sizes: tuple[str, str], data_dir: Path, lang: Path, ali_dir: Path, target: Path, options: SatOptions, **theirs: str
) -> None:
    """Train a SAT system in place of steps/train_sat.sh. Eigenvoices give each speaker's transform its prior.

    The recipe's own train_sat.sh does the training, on a clean copy of the data and in a private directory, so that
    the old results stay until the new are whole. TARGET gets all that it leaves, and final.ev.

    \b
    steps_ev/train_sat_ev.sh 2500 15000 data/train data/lang exp/tri2_ali exp/tri3
    """
    require_plain_paths(data_dir, lang, ali_dir, target)
    require_files(data_dir / "text", lang / "phones.txt", lang / "words.txt", ali_dir / "num_jobs")
    script = PrivateCopy.of(own_script("train_sat.sh"), Role.TRAIN)
    if target.exists() and target.samefile(ali_dir):
        raise KaldiEvError(f"{target} is the alignment directory too; name a new one")
    if OutputFolder(target, Outputs()).is_foreign("final.mdl"):
        raise KaldiEvError(f"{target} holds another model, which is not kaldi_ev's to replace. Name a new directory")
    data, jobs = DataDir.load(data_dir), count_jobs(ali_dir)
    data.check_jobs(jobs)
    space_options(options)
    Chain.parse(options.method)
    check_features_for(ali_dir, data_dir)
    check_text(data, lang / "words.txt")

    resumes = options.stage > _FIRST_STAGE
    with workspace(target, RESULTS, resume=resumes, resumable=True) as work:
        split_data(data, jobs, work / "data", with_text=True)
        if mfa.settings(ali_dir):
            ali_dir = _as_kaldis(ali_dir, work / "input")
        system = work / "system"
        if not system.exists():
            system.mkdir()
            for path in _matching(target, _TO_RESUME if resumes else ()):
                shutil.copyfile(path, system / path.name)
            (target / "log").mkdir(exist_ok=True)
            (system / "log").symlink_to((target / "log").absolute())
        for path in _matching(target, () if resumes else ("log/*.log",)):
            path.unlink()

        arguments = "--stage", options.stage, *sizes, work / "data", lang, ali_dir, system
        hooked = EstimatingScript(script, system, work, _for_hooks(options) | {"method": options.method})
        if hooked.run(_for_script(options, theirs, arguments), shown_as=target):
            raise KaldiEvError(f"training failed; the logs are in {target}/log")

        with Table(job_files(system, "ali.JOB.gz"), read_integers) as alignments:
            aligned = len(alignments.untaken())
        check_skipped(aligned, len(data.utt2spk), options.max_skipped, target / "log/align.JOB.log")
        for path in _matching(target, _TRAINED):
            path.unlink()
        for path in _matching(system, ("[!.]*",)):
            path.replace(target / path.name)
    say(f"done training {target}")


@opt.step(BasisOptions, opt.passed_on("per_utt silence_weight"), opt.arguments("data_dir", "lang", "model_dir"))
def get_basis_ev(data_dir: Path, lang: Path, model_dir: Path, options: BasisOptions, **theirs: str) -> int:
    """Run steps/get_fmllr_basis.sh, and add final.ev to a system that has none. Our decoding needs only final.ev.

    MODEL_DIR has the model and its alignments, and gets final.ev and fmllr.basis.

    \b
    steps_ev/get_basis_ev.sh data/train data/lang exp/tri3
    """
    require_plain_paths(data_dir, lang, model_dir)
    require_files(data_dir / "feats.scp", lang / "phones/silence.csl", model_dir / "final.mdl", model_dir / "ali.1.gz")
    script = PrivateCopy.of(own_script("get_fmllr_basis.sh"), Role.ADD_SPACE)
    os.environ["srcdir"] = str(model_dir)  # noqa: SIM112  # Kaldi's script looks for the options there, and never sets it
    with workspace(model_dir, Role.ADD_SPACE.overwrites) as work:
        hooked = EstimatingScript(script, model_dir, work, _for_hooks(options))
        return hooked.run(_for_script(options, theirs, (data_dir, lang, model_dir)))


def _for_script(options: RunnerOptions, theirs: dict[str, str], arguments: tuple[object, ...]) -> list[str]:
    given = (word for name, value in theirs.items() if value is not None for word in (f"--{dashed(name)}", value))
    return ["--cmd", options.cmd, *given, *map(str, arguments)]


def _for_hooks(options: SpaceStepOptions) -> dict[str, object]:
    return changed(part(SpaceStepOptions, options)) | {"max_skipped": 1}  # that is judged at the end


def _matching(folder: Path, patterns: tuple[str, ...]) -> set[Path]:
    return {path for pattern in patterns for path in folder.glob(pattern) if not path.is_dir()}


def _as_kaldis(ali_dir: Path, folder: Path) -> Path:
    """Make `folder` an alignment directory of Kaldi's, from one with a model of the Montreal Forced Aligner."""
    shutil.rmtree(folder, ignore_errors=True)
    with Outputs() as outputs:
        copy_model_dir(ali_dir, OutputFolder(folder, outputs))
    for path in _matching(ali_dir, ("num_jobs", "ali.*.gz", "trans.*")):
        (folder / path.name).symlink_to(path.absolute())
    return folder
