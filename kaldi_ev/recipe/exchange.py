"""Estimating transforms under the eigenvoice prior, in place of a job of the recipe's own script."""

import logging
import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import SpaceJobOptions
from kaldi_ev.recipe.fmllr_job import FmllrJob
from kaldi_ev.recipe.found_in_script import Regrouped
from kaldi_ev.recipe.model_choice import fitting_space
from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space

log = logging.getLogger(__name__)
# A space of regressions is enough for a transform's prior, and it is quick to fit however large the model.
_FOR_ONE_ITERATION = "--space=mllr-c --learn-speakers=false"
_ON_ALIGNMENTS = ("--input=ali", "--max-skipped=1")  # the share that is skipped is judged over all jobs
_KALDIS_FMLLR = {"method": "fmllr", "num-iters": "1"}


def estimate(
    job: FmllrJob,
    split: Path,
    lang: Path,
    target: Path,
    keep_space: bool,
    space_options: SpaceJobOptions,
    adapt_options: Mapping[str, str],
    threads: int,
) -> float:
    """Write the job's transforms under the eigenvoice prior, and return the share of the utterances that were skipped.

    Our own jobs run through the job's runner. `split` is the split data directory, and `target` the directory that the
    script writes. `adapt_options` are the user's options of `kaldi-ev adapt`, by dashed name, and they override the
    job's. If the job has earlier transforms, those written are further ones, to be composed with them.

    If the method needs a space and the model has none, one is built from the job's own speech. With `keep_space` it
    becomes `target`/final.ev; otherwise it is a quick one, and is thrown away. Raises KaldiEvError if we cannot do this
    job.
    """
    if job.update_type == "none" or (job.earlier_transforms and job.update_type != "full"):
        raise KaldiEvError(f"eigenvoices add nothing to an update of the type '{job.update_type}'")
    speech = job.speech(split, lang)
    with tempfile.TemporaryDirectory(prefix=".kaldi-ev-work", dir=target) as scratch:
        space = None
        if Chain.parse(adapt_options.get("method", "auto")).uses_space:
            space = _models_space(speech)
            if space and space_options != SpaceJobOptions() and keep_space:
                log.warning("--max-speakers and --space-opts are ignored: the space is %s", space)
            folder = target if keep_space else target / Path(scratch).name
            space = space or _new_space(job, speech, folder, keep_space, space_options, threads)
        logs = job.runner.run(job.log, _command(job, space, adapt_options, threads), threads)
    counts = [tuple(map(int, found)) for text in logs for found in re.findall(r"Done (\d+), failed (\d+)", text)]
    return sum(failed for _, failed in counts) / max(sum(map(sum, counts)), 1)


def estimate_for_found(job: FmllrJob, regrouped: Regrouped, estimator: Callable[[FmllrJob, Path], float]) -> float:
    """Write the job's transforms as those of the speakers found, and return the share of utterances that were skipped.

    `estimator` is `estimate` with all but its job and split given. A label that holds several of those speakers gets
    Kaldi's fMLLR on all its speech.
    """
    speech = regrouped.speech
    assert speech.features is not None
    transforms = f"{speech.split}/JOB/trans"
    own = replace(job, runner=regrouped.runner, alignments=speech.alignments, features=speech.features)
    own = replace(own, earlier_transforms=speech.transforms, spk2utt=f"ark:{speech.split}/JOB/spk2utt")
    skipped = estimator(replace(own, output=f"ark:{transforms}"), speech.split)
    if regrouped.found.mixed_labels:
        by_label = replace(job, spk2utt=f"ark:{regrouped.labelled}/JOB/spk2utt", output=f"ark:{regrouped.found.pooled}")
        log_name = Path(job.log).with_name(Path(job.log).name.replace("JOB", "labels.JOB"))
        job.runner.run(str(log_name), _command(by_label, None, _KALDIS_FMLLR, threads=1))
    earlier = (job.earlier_transforms, speech.transforms) if job.earlier_transforms and speech.transforms else None
    regrouped.transforms.to_user(transforms, job.output, earlier)
    return skipped


def _models_space(speech: AlignedSpeech) -> Path | None:
    """The final.ev beside a finished model, if it is of that model."""
    if speech.model.name != "final.mdl":
        return None
    si_model = load_model(speech.si_model) if speech.si_model != speech.model else None
    return fitting_space(speech.model.parent, si_model, load_model(speech.model), lenient=True)


def _new_space(
    job: FmllrJob, speech: AlignedSpeech, folder: Path, to_keep: bool, options: SpaceJobOptions, threads: int
) -> Path:
    """Build `folder`/final.ev from the job's speech. One that is not `to_keep` is quick, for one SAT iteration."""
    log_prefix = str(Path(job.log).with_name(Path(job.log).name.replace("fmllr", "ev").split(".JOB")[0]))
    if to_keep:
        log.info("%s has no final.ev, so building one from the first alignments", job.model.parent)
    else:
        options = replace(options, space_opts=_FOR_ONE_ITERATION)
    max_utterances = None if to_keep else tuning.UTTERANCES_FOR_A_REGRESSION
    if not build_space(speech, job.runner, folder, log_prefix, options, threads, max_utterances):
        raise KaldiEvError("an eigenspace needs two speakers with speech")
    return folder / "final.ev"


def estimator_command(iterations: int | None) -> list[str]:
    """The first words of a `kaldi-ev adapt` that estimates transforms from alignments of the right transcript.

    `iterations` are those of EM, and None leaves them to the method. The command tolerates any share of skipped
    utterances. Options that follow it override these.
    """
    command = ["kaldi-ev", "adapt", "--output=trans", "--first-pass=false", *_ON_ALIGNMENTS]
    return [*command, f"--num-iters={iterations}"] if iterations else command


def _command(job: FmllrJob, space: Path | None, adapt_options: Mapping[str, str], threads: int) -> list[str]:
    """Our command that writes what `job` would."""
    options = {"silence-phones": job.silence_phones, "silence-weight": job.silence_weight}
    options |= {"fmllr-update-type": job.update_type, "num-threads": str(threads)}
    options |= {"spk2utt": job.spk2utt} if job.spk2utt else {}
    options |= {"space": str(space)} if space else {}
    options |= {"alignment-model": str(job.si_model)} if job.si_model != job.model else {}
    program = estimator_command(tuning.ALIGNING_ITERATIONS)
    if job.earlier_transforms:
        program = ["kaldi-ev", "script", "update-transforms", *_ON_ALIGNMENTS]
        options["earlier"] = f"ark:{job.earlier_transforms}"
    flags = [f"--{name}={value}" for name, value in (options | dict(adapt_options)).items()]
    return [*program, *flags, str(job.model), job.features, f"ark,s:{job.alignments}", job.output]
