"""Finding the speakers within a step of a recipe, and giving each of them to one job.

A speaker who was found is spread over the user's split. So the jobs that adapt get a split of their own, in which the
utterances keep their names. recipe/found_transforms.py makes their results fit the user's data directory again.
"""

from __future__ import annotations

import heapq
import logging
import re
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import by_key, encode_lines, read_integer_file, read_keyed, read_lines
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import SpaceJobOptions
from kaldi_ev.pipeline.finding import Described, FoundSpeakers, SpeakerFinder
from kaldi_ev.recipe.job_runner import JobRunner, for_each_job
from kaldi_ev.recipe.model_choice import si_model_path
from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space
from kaldi_ev.recipe.splits import Lists, Utt2Spk, read_parts
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import (
    encode_integers,
    encode_matrix,
    encode_vector,
    read_integers,
    read_vector,
)
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FindingInputs:
    """What speakers are found from: the user's `split` of so many `jobs`, and the model directory `system`.

    `space` is a final.ev, and `model` one of its models, if that is not the final.mdl of `system`. `lang` and the
    `alignments` of that split, with JOB, let a space be built where there is none that finds speakers.
    """

    split: Path
    jobs: int
    system: Path
    space: Path | None = None
    model: Path | None = None
    lang: Path | None = None
    alignments: str | None = None


@dataclass(frozen=True)
class FoundJobs:
    """The scratch `folder` of a step that has found its speakers. It holds:

    user/       the lists of the user's whole split
    alone/JOB   the same in even parts, with each utterance its own speaker
    split/JOB   the speakers found, each in one job, with CMVN statistics by utterance that give the speaker's mean
    shifts.ark  for each utterance, the features under those statistics less the features under the user's
    mixed       the user's labels that hold several of the speakers found, a line each
    pooled.JOB  Kaldi's fMLLR for the labels of the user's jobs, which the step adds if `mixed` is not empty
    num_jobs    the number of jobs in split/
    """

    folder: Path

    @property
    def split(self) -> Path:
        """The folder whose subfolders are the jobs' data directories."""
        return self.folder / "split"

    @property
    def jobs(self) -> int:
        """The number of jobs. It is below what was asked for if fewer speakers were found."""
        return read_integer_file(self.folder / "num_jobs")[0]

    @property
    def mixed_labels(self) -> set[str]:
        """The user's labels that hold several of the speakers found."""
        return {label for _, label in read_lines(self.folder / "mixed")}

    @property
    def pooled(self) -> str:
        """The name, with JOB, of the transforms from each label's pooled statistics."""
        return f"{self.folder}/pooled.JOB"

    def find(self, inputs: FindingInputs, runner: JobRunner, log_prefix: str, threads: int) -> None:
        """Fill the folder anew, by jobs of `runner`, and log how many speakers were found.

        The logs' names start with `log_prefix`. Raises KaldiEvError if a job fails.
        """
        shutil.rmtree(self.folder, ignore_errors=True)
        lists = Lists.of_split(inputs.split, inputs.jobs)
        lists.write(self.folder / "user", lists.utt2spk)
        keys = list(by_key(lists.utt2spk))
        runner = replace(runner, jobs=min(runner.jobs, len(keys)))
        for job in range(runner.jobs):
            part = keys[job * len(keys) // runner.jobs : (job + 1) * len(keys) // runner.jobs]
            lists.write_alone(self.folder / f"alone/{job + 1}", part)
        space = self._space(inputs, runner, log_prefix, threads)
        finder = [inputs.system, space, inputs.model or inputs.system / "final.mdl", self.folder]
        describe = ["kaldi-ev", "script", "describe-utterances", f"--num-threads={threads}", "--job=JOB", *finder]
        logs = runner.run(f"{log_prefix}_voiceprints.JOB.log", describe, threads)
        group = ["kaldi-ev", "script", "group-utterances", f"--nj={runner.jobs}", *finder]
        said = "\n".join(logs + runner.run(f"{log_prefix}_speakers.log", group))
        for line in re.findall(r"^WARNING \(.*?\) (skipping .*)", said, re.MULTILINE):  # no later job sees these
            log.warning("%s", line)
        for line in re.findall(r"^LOG \(.*?\) (found .*)", said, re.MULTILINE):
            log.info("%s", line)

    def _space(self, inputs: FindingInputs, runner: JobRunner, log_prefix: str, threads: int) -> Path:
        """The given final.ev, or else one that is built here with every utterance as a speaker."""
        if not (inputs.lang and inputs.alignments) or (inputs.space and EvFile(inputs.space).has_plda):
            return inputs.space or inputs.system / "final.ev"
        if inputs.space:
            log.warning("%s cannot find speakers; steps_ev/train_ev.sh makes one that can, for decoding", inputs.space)
        log.info("building a space from single utterances, to find the speakers with")
        models = inputs.system / "final.mdl", si_model_path(inputs.system)
        alignments = self._deal_alignments(inputs.alignments, inputs.jobs, self.folder / "alone", runner.jobs)
        speech = AlignedSpeech(self.folder / "alone", inputs.lang, *models, alignments)
        options = SpaceJobOptions(space_opts="--simulate=false")  # voiceprints use no environments
        built = build_space(speech, runner, self.folder, f"{log_prefix}_alone", options, threads)
        if not (built and EvFile(self.folder).has_plda):
            raise KaldiEvError("learning to find speakers needs two aligned utterances of half a second or more")
        return self.folder / "final.ev"

    def describe(self, finder: SpeakerFinder, job: int, threads: int) -> None:
        """One job of `find`: write the voiceprints of that part of the utterances. Any number may be skipped."""
        tally = UtteranceTally(1.0)
        with Outputs() as outputs:
            writer = TableWriter(f"ark:{self.folder}/voiceprints.{job}", outputs)
            for each in finder.describe(DataDir.load(self.folder / f"alone/{job}", 1.0), tally, threads):
                row = np.r_[each.frames, each.cmvn.size, each.cmvn.ravel(), each.vector, each.gap]
                writer.write(each.key, [encode_vector(row)])
        log.info("%s", tally)

    def _described(self, jobs: int) -> Iterator[Described]:
        for path in for_each_job(f"{self.folder}/voiceprints.JOB", jobs):
            with Table(ReadSpec(path), read_vector) as table:
                for key, row in table:
                    cmvn, both = np.split(row[2:], [int(row[1])])
                    vector, gap = np.split(both, 2)
                    yield Described(key, vector, gap, int(row[0]), cmvn)

    def group(self, finder: SpeakerFinder, jobs: int) -> None:
        """The last job of `find`: group the voiceprints of all `jobs`, and write the split, of at most as many."""
        user, pipeline = DataDir.load(self.folder / "user"), FeaturePipeline.load(finder.model_dir)
        found = FoundSpeakers.among(user, self._described(jobs), finder.plda)
        log.info("%s", found)
        usable = self._write_means(user, found.data, pipeline)
        tables = {"feats.scp": read_keyed(user.path / "feats.scp"), "cmvn.scp": read_keyed(self.folder / "cmvn.scp")}
        lists = Lists({utt: found.data.utt2spk[utt] for utt in usable}, tables)
        parts = _balanced(replace(found.data, utt2spk=lists.utt2spk).speakers(), jobs)
        if not parts:
            raise KaldiEvError("no utterance has usable statistics in cmvn.scp; run steps/compute_cmvn_stats.sh again")
        for job, part in enumerate(parts, 1):
            lists.write(self.split / str(job), part)
        found_under = Counter(label for label, _ in {(user.utt2spk[utt], lists.utt2spk[utt]) for utt in usable})
        (self.folder / "mixed").write_bytes(encode_lines([label] for label, n in by_key(found_under).items() if n > 1))
        (self.folder / "num_jobs").write_text(f"{len(parts)}\n")

    def _write_means(self, user: DataDir, found: DataDir, pipeline: FeaturePipeline) -> list[str]:
        """Write cmvn.scp and shifts.ark. Returns the utterances for which the user's own statistics allowed that."""
        assert found.cmvn is not None
        usable, own_stats = [], user.cmvn_by_utterance() if pipeline.norm_means else lambda _: None
        with Outputs() as outputs:
            cmvn = TableWriter(f"ark,scp:{self.folder}/cmvn.ark,{self.folder}/cmvn.scp", outputs)
            shifts = TableWriter(f"ark:{self.folder}/shifts.ark", outputs)
            for utt, speaker in found.utt2spk.items():
                frame, own = np.zeros((1, found.cmvn[speaker].shape[1] - 1)), own_stats(utt)
                before = pipeline(frame, own)[0]
                if pipeline.norm_means and (own is None or not np.isfinite(before).all()):
                    log.warning("skipping utterance '%s': cmvn.scp has no usable statistics for its speaker", utt)
                    continue
                new = None if own is None else _with_mean_of(own, found.cmvn[speaker])
                shifts.write_floats(utt, pipeline(frame, new)[0] - before)
                if new is not None:
                    cmvn.write(utt, [encode_matrix(new)])
                usable.append(utt)
        return usable

    def deal_alignments(self, alignments: str, jobs: int) -> str:
        """Copy the `alignments`, with JOB, of so many `jobs` to fit the split. Returns the copies' name, with JOB."""
        return self._deal_alignments(alignments, jobs, self.split, self.jobs)

    @staticmethod
    def _deal_alignments(alignments: str, jobs: int, split: Path, new_jobs: int) -> str:
        job_of = {utt: job for job, part in enumerate(read_parts(split, new_jobs)) for utt in part}
        with Outputs() as outputs:
            writers = [TableWriter(f"ark:{path}", outputs) for path in for_each_job(f"{split}/JOB/ali.ark", new_jobs)]
            with Table([ReadSpec(path) for path in for_each_job(alignments, jobs)], read_integers) as table:
                for utt, ids in table:
                    if utt in job_of:
                        writers[job_of[utt]].write(utt, [encode_integers(ids)])
        return f"{split}/JOB/ali.ark"


def _with_mean_of(own: Array, found: Array) -> Array:
    """CMVN statistics with the mean of `found`, and the variance of `own`.

    Under another variance, spliced features would be no affine function of the user's, and no transform could fit both.
    """
    count, new = own[0, -1], own.astype(np.float64)
    old_mean, mean = new[0, :-1] / count, found[0, :-1] / found[0, -1]
    new[0, :-1] = count * mean
    new[1:, :-1] += count * (mean**2 - old_mean**2)
    return new


def _balanced(spk2utt: dict[str, list[str]], jobs: int) -> list[Utt2Spk]:
    """The utt2spk of each of at most so many `jobs`, with whole speakers and about equally many utterances."""
    parts: list[Utt2Spk] = [{} for _ in range(min(jobs, len(spk2utt)))]
    loads = [(0, job) for job in range(len(parts))]
    for speaker in sorted(spk2utt, key=lambda speaker: -len(spk2utt[speaker])):
        job = heapq.heappop(loads)[1]
        parts[job] |= dict.fromkeys(spk2utt[speaker], speaker)
        heapq.heappush(loads, (len(parts[job]), job))
    return parts
