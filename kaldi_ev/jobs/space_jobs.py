"""Building an eigenspace by jobs: each accumulates its speakers' statistics, and then one fits the space."""

import itertools
import logging
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.jobs.runner import Runner, for_each_job, of_job
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import Lists
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.options import JobOptions, SpaceJobOptions, SpaceOptions, TrainOptions, part
from kaldi_ev.pipeline.training import TrainingDirs
from kaldi_ev.spaces.build import check_options
from kaldi_ev.usage.parsing import parse
from kaldi_ev.util.sampling import evenly
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)
_FEATURE_FILES = ("final.mat", "lda.mat", "meta.json", "meta.yaml", "cmvn_opts", "delta_opts", "splice_opts")


@dataclass(frozen=True)
class Aligned:
    """Speech with its `alignments` and any `transforms`, which are paths with JOB, and the models that they are of."""

    speech: Speech
    lang: Path
    model: Path
    si_model: Path
    alignments: str
    transforms: str | None = None


@dataclass(frozen=True)
class Training:
    """The two kinds of job, for the alignment directory `ali_dir`. `stats` is the path of the statistics, with JOB."""

    lang: Path
    ali_dir: Path
    options: SpaceOptions
    stats: Path

    def accumulate(self, speech: Speech, job: int) -> tuple[int, int]:
        """Write one job's statistics. Returns the numbers of utterances done, and of speakers with speech."""
        if not (speech.split / f"{job}/utt2spk").stat().st_size:
            return 0, 0
        data = DataDir.load(speech.split / str(job), max_skipped=1)
        dirs = TrainingDirs.load(self.lang, self.ali_dir, TrainOptions())
        stats, features = f"ark:{of_job(self.stats, job)}", speech.features and of_job(speech.features, job)
        return dirs.write_stats(data, part(TrainOptions, self.options), stats, JobOptions(max_skipped=1), job, features)

    def fit(self, jobs: int, target: Path, data: Path | None, threads: int, _job: int) -> None:
        """Fit the space to the statistics of all `jobs`, and write the directory `target`."""
        options = part(TrainOptions, self.options)
        dirs = TrainingDirs.load(self.lang, self.ali_dir, options, self.options.phone_sets)
        speakers = dirs.read_stats(f"ark:{path}" for path in for_each_job(self.stats, jobs) if path.exists())
        with blas_threads(threads):
            log.info("built %s", dirs.write(target, speakers, self.options, data))


def space_options(options: SpaceJobOptions) -> SpaceOptions:
    """The options that --space-opts gives, checked."""
    found = parse(SpaceOptions, options.space_opts.split())
    check_options(found, bool(found.reference_models))
    return found


def build_space(
    runner: Runner, log_prefix: Path, aligned: Aligned, options: SpaceJobOptions, max_utterances: int | None = None
) -> Path | None:
    """Build a final.ev in the runner's work folder and return its path; or None, if under two speakers have speech.

    It is from an even sample of the speakers, and of `max_utterances` of each.
    """
    folder = runner.work / Path(tempfile.mkdtemp(prefix="space.", dir=runner.work)).name
    sample = _write_sample(aligned.speech, folder / "sample", options.max_speakers, max_utterances)
    training = Training(aligned.lang, _linked_system(aligned, folder), space_options(options), folder / "stats.JOB")
    counts = runner.run(Path(f"{log_prefix}_acc.JOB.log"), partial(training.accumulate, sample), sample.jobs)
    if sum(speakers for _, speakers in counts) < 2:
        return None
    fit = partial(training.fit, sample.jobs, folder / "space", aligned.speech.split.parent, runner.threads)
    runner.run(Path(f"{log_prefix}_fit.log"), fit, threaded=True)
    for path in folder.glob("stats.*"):
        path.unlink()
    return folder / "space/final.ev"


def place_space(space: Path, target: Path, work: Path) -> None:
    """Make the file `space` the final.ev of the guarded directory `target`.

    A hard link costs no room, and unlike a symbolic one it stays with its model when the source is trained again.
    """
    path, link = target / "final.ev", work / "new.ev"
    if not (path.exists() and path.samefile(space)):
        link.unlink(missing_ok=True)
        try:
            os.link(space.resolve(), link)
        except OSError:  # another file system, or another user's file
            shutil.copyfile(space, link)
        link.replace(path)


def _feature_files(aligned: Aligned) -> Sequence[str]:
    """The files that say how the model's features are made. Given features need no options that we cannot follow."""
    if aligned.speech.features:
        try:
            FeaturePipeline.load(aligned.model.parent)
        except KaldiEvError:
            return "final.mat", "delta_opts"  # which still say which dimensions are deltas
    return _FEATURE_FILES


def _linked_system(aligned: Aligned, folder: Path) -> Path:
    """Make `folder` an alignment directory of links."""
    sources = {"final.mdl": aligned.model, "final.occs": aligned.model.with_suffix(".occs")}
    if aligned.si_model != aligned.model:
        sources["final.alimdl"] = aligned.si_model
    sources |= {name: aligned.model.parent / name for name in _feature_files(aligned)}
    for pattern, given in (("ali.JOB.gz", aligned.alignments), ("trans.JOB", aligned.transforms)):
        if given:
            sources |= {of_job(pattern, job): Path(of_job(given, job)) for job in range(1, aligned.speech.jobs + 1)}
    (folder / "num_jobs").write_text(f"{aligned.speech.jobs}\n")
    for name, source in sources.items():
        if source.exists():
            (folder / name).symlink_to(source.absolute())
    return folder


def _write_sample(speech: Speech, split: Path, max_speakers: int, max_utterances: int | None) -> Speech:
    """The jobs' own speech, less what is not in the sample."""
    speakers = [DataDir(split, utt2spk, []).speakers() for utt2spk in speech.parts()]
    chosen = set(evenly(list(itertools.chain(*speakers)), max_speakers))
    for job, utterances_of in enumerate(speakers, 1):
        utt2spk = {
            utterance: speaker
            for speaker, utterances in utterances_of.items()
            if speaker in chosen
            for utterance in evenly(utterances, max_utterances or len(utterances))
        }
        Lists.read(utt2spk, [speech.split / str(job)]).write(split / str(job), utt2spk)
    features = speech.features and speech.features.replace(f"{speech.split}/JOB/feats", f"{split}/JOB/feats")
    return Speech(split, speech.jobs, speech.system, features)
