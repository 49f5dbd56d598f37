"""Running a recipe's own aligning or training script: we estimate its transforms, and leave final.ev with its model."""

import contextlib
import logging
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import parse_integers, read_pairs
from kaldi_ev.jobs.found_jobs import find_in_aligned, regrouped
from kaldi_ev.jobs.found_transforms import FoundTransforms, estimate_transforms
from kaldi_ev.jobs.model_choice import fitting_space
from kaldi_ev.jobs.runner import Runner
from kaldi_ev.jobs.space_jobs import Aligned, build_space, place_space
from kaldi_ev.jobs.speech import Evidence, ModelFiles, Speech
from kaldi_ev.jobs.transform_jobs import TransformJob
from kaldi_ev.jobs.workspace import check_skipped, script_name
from kaldi_ev.kaldi.model_dir import count_jobs, load_models, si_model_path
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import EstimatingOptions
from kaldi_ev.pipeline.finding import suggest_finding
from kaldi_ev.replace.kaldi_scripts import Role
from kaldi_ev.replace.private_copy import DONE, RUN_OWN, Event, PrivateCopy, Variables, with_arguments
from kaldi_ev.replace.script_jobs import FmllrJob, ScriptJob
from kaldi_ev.replace.stand_ins import StandIns
from kaldi_ev.usage.parsing import parse

log = logging.getLogger(__name__)
# A space of regressions is enough for a transform's prior, and it is quick to fit however large the model.
_FOR_ONE_ITERATION = "--space=mllr-c --learn-speakers=false"


class EstimatingScript:
    """One run of a script that writes into the guarded directory `target`. `given` are the user's options of ours."""

    def __init__(self, script: PrivateCopy, target: Path, work: Path, given: Mapping[str, Any]) -> None:
        self._script, self._target, self._given = script, target, given
        self._options = EstimatingOptions(**given)
        self._runner = Runner([], work, self._options.num_threads)
        self._stand_ins = StandIns(work / "stand_ins")
        self._variables = Variables()
        self._finds, self._estimates = self._options.find_speakers, True
        self._found: FoundTransforms | None = None
        self._shown_as = target

    def run(self, arguments: Sequence[str], shown_as: Path | None = None) -> int:
        """Run the script, and return its status. What it prints calls its directory `shown_as`."""
        self._shown_as = shown_as or self._target
        before = _model_stamp(self._target)
        status = self._script.run(script_name(), arguments, self._answer)
        has_new_model = _model_stamp(self._target) != before
        if has_new_model and not _space_of(self._target):
            (self._target / "final.ev").unlink(missing_ok=True)
        try:
            if not status:
                self._leave_space(has_new_model)
        except (KaldiEvError, OSError) as error:  # the script's own results stand
            log.warning("there is no new %s/final.ev: %s. steps_ev/train_ev.sh makes one", self._shown_as, error)
        return status

    def _answer(self, event: Event) -> str:
        self._variables = event.variables
        if event.kind == "begin":
            return self._begin(event.words)
        if event.kind == "exit":
            return DONE
        if not self._estimates:
            return RUN_OWN
        try:
            job = ScriptJob.parse(event.words)
            done, total = self._estimate(job, FmllrJob.of(job))
        except (KaldiEvError, OSError) as error:
            log.warning("%s, so Kaldi's own plain fMLLR estimates the transforms", error)
            self._estimates = False
            self._stop_finding()
            return RUN_OWN
        check_skipped(done, total, self._options.max_skipped, job.log, quiet=True)
        return DONE

    def _begin(self, arguments: list[str]) -> str:
        role, lines = self._script.role, []
        if self._finds and role.estimates:
            with contextlib.suppress(KaldiEvError, OSError, ValueError):  # the script itself reports a bad input
                arguments = self._stand_ins.for_arguments(role, arguments, self._variables.get("nj", ""))
        if role is Role.ALIGN and self._variables.get("use_graphs") == "true" and len(arguments) == 4:
            source = Path(arguments[2])
            if (source / "final.ev").exists() and not (source / "fsts.1.gz").exists():  # as train_ev.sh leaves it
                log.warning("--use-graphs true is ignored: %s has no fsts.JOB.gz, so they are compiled", source)
                lines.append("use_graphs=false")
        if hidden := str(self._target).removeprefix(str(self._shown_as)):
            renaming = f'{{ gsub("{hidden}", ""); print; fflush() }}'
            lines.append(f"exec > >(awk {shlex.quote(renaming)})")
        return "; ".join([*lines, with_arguments(arguments)])

    def _estimate(self, job: ScriptJob, fmllr: FmllrJob) -> tuple[int, int]:
        """Write what the script's job would. Returns the number of utterances used, and that of all."""
        if fmllr.update_type == "none" or (fmllr.earlier and fmllr.update_type != "full"):
            raise KaldiEvError(f"eigenvoices add nothing to an update of the type '{fmllr.update_type}'")
        split, runner = self._variables.path("sdata"), replace(self._runner, words=job.runner)
        if fmllr.spk2utt not in (None, f"ark:{split}/JOB/spk2utt"):
            raise KaldiEvError("the script's job that estimates transforms has speakers of its own")
        flags = [f"--silence-weight={fmllr.silence_weight}", f"--fmllr-update-type={fmllr.update_type}"]
        options = parse(EstimatingOptions, [*flags, f"--num-iters={tuning.ALIGNING_ITERATIONS}"])
        options = replace(options, **self._given)

        source = fmllr.model.parent if self._script.role is Role.ALIGN else self._variables.path("alidir")
        speech = Speech(split, job.jobs, source, fmllr.features, per_utt=not fmllr.spk2utt)
        labelled = Aligned(
            speech, self._variables.path("lang"), fmllr.model, fmllr.si_model, fmllr.alignments, fmllr.earlier
        )
        labelled, own = self._by_speakers(runner, labelled)
        space = self._space_for(runner, job.log, own) if Chain.parse(options.method).uses_space else None
        models = ModelFiles(fmllr.model, fmllr.si_model, space, parse_integers(fmllr.silence_phones, job.log))
        posteriors = Evidence(f"ark,s:{fmllr.alignments}")
        ours = TransformJob(labelled.speech, models, options, posteriors, fmllr.output, fmllr.earlier, runner.threads)
        return estimate_transforms(runner, job.log, ours, own, self._found), speech.count()

    def _space_for(self, runner: Runner, log_file: Path, aligned: Aligned) -> Path:
        """The model's final.ev, or else a new one. Only an aligning script keeps that."""
        keeps, options = self._script.role is Role.ALIGN, self._options
        if aligned.model.name == "final.mdl" and (space := _usable_space(aligned.model.parent)):
            if keeps and self._given.keys() & {"max_speakers", "space_opts"}:
                log.warning("--max-speakers and --space-opts are ignored: the space is %s", space)
            return space
        prefix = log_file.with_name(log_file.name.replace("fmllr", "ev").split(".JOB")[0])
        if keeps:
            log.info("%s has no final.ev, so building one from the first alignments", aligned.model.parent)
            space = build_space(runner, prefix, aligned, options)
        else:
            options = replace(options, space_opts=_FOR_ONE_ITERATION)
            space = build_space(runner, prefix, aligned, options, tuning.UTTERANCES_FOR_A_REGRESSION)
        if not space:
            raise KaldiEvError("an eigenspace needs two speakers with speech")
        if keeps:
            place_space(space, self._target, runner.work)
        return space

    def _by_speakers(self, runner: Runner, aligned: Aligned) -> tuple[Aligned, Aligned]:
        """The script's speech by the user's labels, and by the speakers to adapt to. Those are found only once."""
        if not self._finds:
            return aligned, aligned
        source, speech = aligned.speech.system, aligned.speech
        labelled = replace(aligned, speech=replace(speech, split=self._stand_ins.labelled or speech.split))
        if not self._found:
            of_source = replace(labelled, model=source / "final.mdl", si_model=si_model_path(source))
            if aligned.model != of_source.model:
                of_source = replace(of_source, alignments=f"{source}/ali.JOB.gz")
            try:
                found = find_in_aligned(runner, self._target / "log", of_source, _usable_space(source))
                self._found = FoundTransforms(found)
            except (KaldiEvError, OSError) as error:
                log.warning("%s; so no speakers are found, and those of utt2spk are used", error)
                self._stop_finding()
                return aligned, aligned
        transforms = aligned.transforms and self._found.from_user(aligned.transforms)
        return labelled, replace(regrouped(labelled, self._found.found.speech), transforms=transforms)

    def _stop_finding(self) -> None:
        self._finds, self._found = False, None
        self._stand_ins.give_labels_back()

    def _leave_space(self, has_new_model: bool) -> None:
        """Give the model that the script has left its final.ev."""
        role, target = self._script.role, self._target
        if role.estimates and not self._options.find_speakers:
            with contextlib.suppress(KaldiEvError):
                utt2spk = read_pairs(self._variables.path("sdata").parent / "utt2spk")
                suggest_finding(len(utt2spk), len(set(utt2spk.values())), "--find-speakers true")
        if role is Role.ALIGN:
            if space := _space_of(self._variables.path("srcdir")):
                place_space(space, target, self._runner.work)
        elif role is Role.ADD_SPACE:
            if not _space_of(target):
                self._build_space(target, None)  # the features of get_fmllr_basis.sh lack the model's options
        elif has_new_model and (target / "final.alimdl").exists():
            self._build_space(self._variables.path("alidir"), self._variables.get("sifeats"))

    def _build_space(self, source: Path, features: str | None) -> None:
        target, runner = self._target, replace(self._runner, words=self._variables.get("cmd", "run.pl").split())
        log.info("building %s/final.ev", self._shown_as)
        speech = Speech(self._variables.path("sdata"), count_jobs(target), source, features)
        models = target / "final.mdl", si_model_path(target)
        transforms = f"{target}/trans.JOB" if (target / "trans.1").exists() else None
        aligned = Aligned(speech, self._variables.path("lang"), *models, f"{target}/ali.JOB.gz", transforms)
        if not (space := build_space(runner, target / "log/ev", self._by_speakers(runner, aligned)[1], self._options)):
            raise KaldiEvError("it needs two speakers with speech")
        place_space(space, target, runner.work)


def _model_stamp(folder: Path) -> int | None:
    """A number that changes whenever final.mdl is written or linked anew."""
    with contextlib.suppress(OSError):
        return (folder / "final.mdl").lstat().st_ctime_ns
    return None


def _usable_space(folder: Path) -> Path | None:
    return fitting_space(folder, *load_models(folder), lenient=True)  # which warns of a stale one


def _space_of(folder: Path) -> Path | None:
    """The folder's final.ev, if it has one that is of its models."""
    with contextlib.suppress(KaldiEvError):
        return fitting_space(folder, *load_models(folder), lenient=False)
    return None
