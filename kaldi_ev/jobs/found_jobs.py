"""Finding the speakers within a step, and giving each of them to one job.

A speaker who was found is spread over the user's split. So the jobs that adapt get a split of their own, in which the
utterances keep their names. found_transforms.py makes their results fit the user's data directory again.
"""

from __future__ import annotations

import heapq
import logging
import pickle
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import by_key, read_keyed
from kaldi_ev.jobs.runner import Runner, for_each_job, of_job
from kaldi_ev.jobs.space_jobs import Aligned, build_space
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import Lists, Utt2Spk
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import SpaceJobOptions
from kaldi_ev.pipeline.finding import Described, FoundSpeakers, SpeakerFinder
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import encode_integers, encode_matrix, read_integers, read_matrix
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Found:
    """The `user`'s speech, and the same `speech` split by the speakers found.

    An utterance's entry of `shifts` is its features with its speaker's mean, less those with the user's.
    """

    user: Speech
    speech: Speech
    shifts: dict[str, Array]


def find_speakers(runner: Runner, logs: Path, user: Speech, space: Path, model: Path, most_jobs: int) -> Found:
    """Find the speakers of the `user`'s speech, with the final.ev `space` of `model`. `logs` is a folder."""
    _check_features(user)
    folder = runner.work / "found"
    alone = _alone(user, folder, most_jobs)
    finding = _Finding(user.system, space, model, folder, alone.jobs, runner.threads)
    runner.run(logs / "find_voiceprints.JOB.log", finding.describe, alone.jobs, threaded=True)
    ((summary, jobs, shifts),) = runner.run(logs / "find_speakers.log", finding.group)
    log.info("%s", summary)
    return Found(user, Speech(folder / "split", jobs, user.system), shifts)


def find_in_aligned(runner: Runner, logs: Path, aligned: Aligned, space: Path | None) -> Found:
    """As `find_speakers`. If `space` cannot find any, one is built first, with every utterance as a speaker."""
    user = aligned.speech
    if not (space and EvFile(space).has_plda):
        if space:
            log.warning("%s cannot find speakers; steps_ev/train_ev.sh makes one that can, for decoding", space)
        log.info("building a space from single utterances, to find the speakers with")
        _check_features(user)
        singles = replace(regrouped(aligned, _alone(user, runner.work / "singles", user.jobs)), transforms=None)
        options = SpaceJobOptions(space_opts="--simulate=false")  # voiceprints use no environments
        space = build_space(runner, logs / "find_alone", singles, options)
        if not (space and EvFile(space).has_plda):
            raise KaldiEvError("learning to find speakers needs two aligned utterances of half a second or more")
    return find_speakers(runner, logs, user, space, aligned.model, user.jobs)


def regrouped(aligned: Aligned, speech: Speech) -> Aligned:
    """`aligned` with its alignments dealt out to the jobs of `speech`, which is another split of its utterances."""
    job_of = {utt: job for job, part in enumerate(speech.parts()) for utt in part}
    dealt = speech.split / "JOB/ali.ark"
    archives = [ReadSpec(path) for path in for_each_job(aligned.alignments, aligned.speech.jobs)]
    with Outputs() as outputs, Table(archives, read_integers) as table:
        writers = [TableWriter(f"ark:{path}", outputs) for path in for_each_job(dealt, speech.jobs)]
        for utt, ids in table:
            if utt in job_of:
                writers[job_of[utt]].write(utt, [encode_integers(ids)])
    return replace(aligned, speech=speech, alignments=str(dealt))


def _alone(user: Speech, folder: Path, most_jobs: int) -> Speech:
    """The speech in even parts, with each utterance its own speaker. `folder`/user gets its lists as they are."""
    shutil.rmtree(folder, ignore_errors=True)
    utt2spk = by_key({utt: label for part in user.parts() for utt, label in part.items()})
    lists = Lists.read(utt2spk, for_each_job(user.split / "JOB", user.jobs))
    lists.write(folder / "user", utt2spk)
    keys, jobs = list(utt2spk), min(most_jobs, len(utt2spk))
    parts = (keys[job * len(keys) // jobs : (job + 1) * len(keys) // jobs] for job in range(jobs))
    lists.write_alone(folder / "alone", parts)
    return Speech(folder / "alone", jobs, user.system)


def _check_features(speech: Speech) -> None:
    """Raise KaldiEvError if a script's own features are not those that its model implies. The shifts would be wrong."""
    if not speech.features:
        return
    with (
        Table(of_job(speech.features, 1), read_matrix, drain=False) as table,
        open_features(DataDir.load(speech.split / "1"), speech.system) as implied,
    ):
        key, theirs = next(iter(table), ("", np.zeros(0)))
        ours = implied.take(key) if key else None
    if isinstance(ours, np.ndarray) and (ours.shape != theirs.shape or np.abs(ours - theirs).max() > 0.01 * ours.std()):
        raise KaldiEvError(f"the script's features are not those that {speech.system} implies")


@dataclass(frozen=True)
class _Finding:
    """The jobs that find speakers, which work in the `folder` that `_alone` wrote."""

    system: Path
    space: Path
    model: Path
    folder: Path
    jobs: int
    threads: int

    def describe(self, job: int) -> None:
        """Write the voiceprints of one job's utterances."""
        finder, tally = SpeakerFinder.load(self.system, self.space, self.model), UtteranceTally(max_skipped=1)
        data = DataDir.load(self.folder / f"alone/{job}", max_skipped=1)
        with (self.folder / f"voiceprints.{job}").open("wb") as file:
            for each in finder.describe(data, tally, self.threads):
                pickle.dump(each, file)
        log.info("%s", tally)

    def group(self, _job: int) -> tuple[str, int, dict[str, Array]]:
        """Group all the voiceprints, and write the split. Returns a summary, the number of jobs, and the shifts."""
        user, plda = DataDir.load(self.folder / "user"), EvFile(self.space).plda()
        assert plda
        found = FoundSpeakers.among(user, self._described(), plda)
        log.info("%s", found)
        shifts = self._write_means(user, found.data)
        if not shifts:
            raise KaldiEvError("no utterance has usable statistics in cmvn.scp; run steps/compute_cmvn_stats.sh again")
        utt2spk = {utt: found.data.utt2spk[utt] for utt in shifts}
        tables = {"feats.scp": read_keyed(user.path / "feats.scp"), "cmvn.scp": read_keyed(self.folder / "cmvn.scp")}
        parts = _balanced(replace(found.data, utt2spk=utt2spk).speakers(), self.jobs)
        Lists(utt2spk, tables).write_split(self.folder / "split", parts)
        return str(found), len(parts), shifts

    def _described(self) -> Iterator[Described]:
        for path in for_each_job(self.folder / "voiceprints.JOB", self.jobs):
            with path.open("rb") as file:
                while file.peek():
                    yield pickle.load(file)

    def _write_means(self, user: DataDir, found: DataDir) -> dict[str, Array]:
        """Write a cmvn.scp that gives each utterance its speaker's mean, and return the shifts that this makes."""
        assert found.cmvn is not None
        pipeline = FeaturePipeline.load(self.system)
        shifts, own_stats = {}, user.cmvn_by_utterance() if pipeline.norm_means else lambda _: None
        with Outputs() as outputs:
            cmvn = TableWriter(f"ark,scp:{self.folder}/cmvn.ark,{self.folder}/cmvn.scp", outputs)
            for utt, speaker in found.utt2spk.items():
                frame, own = np.zeros((1, found.cmvn[speaker].shape[1] - 1)), own_stats(utt)
                before = pipeline(frame, own)[0]
                if pipeline.norm_means and (own is None or not np.isfinite(before).all()):
                    log.warning("skipping utterance '%s': cmvn.scp has no usable statistics for its speaker", utt)
                    continue
                new = None if own is None else _with_mean_of(own, found.cmvn[speaker])
                shifts[utt] = pipeline(frame, new)[0] - before
                if new is not None:
                    cmvn.write(utt, [encode_matrix(new)])
        return shifts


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
