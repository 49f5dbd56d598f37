"""Turning the transforms of speakers who were found into those for the user's data directory, and back.

A speaker's transform W is for features with that speaker's mean removed. Those are the user's features of an utterance
plus a constant shift s, so W [x + s] is one more affine transform of the user's x.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import by_key, read_pairs
from kaldi_ev.jobs.found_jobs import Found
from kaldi_ev.jobs.runner import Runner, for_each_job, of_job
from kaldi_ev.jobs.space_jobs import Aligned
from kaldi_ev.jobs.speech import Evidence
from kaldi_ev.jobs.transform_jobs import TransformJob
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.options import AdaptOptions
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array, square
from kaldi_ev.xform.fmllr_solver import identity

log = logging.getLogger(__name__)
Transforms = dict[str, Array]


class FoundTransforms:
    """Converts between the transforms of the speakers `found`, and those of the user's labels.

    `own` is where the jobs of the speakers found are to write theirs. Every path has JOB in it.
    """

    def __init__(self, found: Found) -> None:
        self.found, self.own = found, found.speech.split / "JOB/trans"
        self._earlier = found.speech.split / "JOB/earlier_trans"
        self._user_parts = found.user.parts()
        self._speaker_of = {utt: speaker for part in found.speech.parts() for utt, speaker in part.items()}
        under: dict[str, set[str]] = {}
        for utt, label in (pair for part in self._user_parts for pair in part.items() if pair[0] in self._speaker_of):
            under.setdefault(label, set()).add(self._speaker_of[utt])
        self._mixed = {label for label, speakers in under.items() if len(speakers) > 1}
        if self._mixed:
            log.warning(
                "%d speakers of utt2spk hold several that were found. A later stage that reads trans.JOB by utt2spk "
                "gets Kaldi's one transform for each; to give it those found, run it on the output of kaldi-ev "
                "find-speakers",
                len(self._mixed),
            )

    def from_user(self, transforms: str) -> str:
        """Write each found speaker's transform, the mean of their utterances' `transforms`, and return the new path."""
        sums: dict[str, tuple[Array, int]] = {}
        for job, part in enumerate(self._user_parts, 1):
            given = _read(Path(of_job(transforms, job)))
            for utt, label in part.items():
                if (speaker := self._speaker_of.get(utt)) and (own := given.get(utt, given.get(label))) is not None:
                    total, count = sums.get(speaker, (0, 0))
                    sums[speaker] = total + _after_shift(own, -self.found.shifts[utt]), count + 1
        for job, part in enumerate(self.found.speech.parts(), 1):
            means = {speaker: sums[speaker][0] / sums[speaker][1] for speaker in sums.keys() & part.values()}
            write_transforms(f"ark:{of_job(self._earlier, job)}", means)
        return str(self._earlier)

    def to_user(self, runner: Runner, log_file: Path, by_label: TransformJob) -> None:
        """Write the transforms `own` as the job `by_label` would have written the user's, with one for each utterance.

        A label that holds several of the speakers found gets Kaldi's fMLLR on all its speech.
        """
        pooled, jobs = runner.work / "pooled.JOB", self.found.speech.jobs
        if self._mixed:
            given = by_label.options
            options = AdaptOptions("fmllr", given.silence_weight, fmllr_update_type=given.fmllr_update_type)
            runner.run(log_file, replace(by_label, options=options, output=f"ark:{pooled}"), by_label.speech.jobs)
        by_speaker = _read(*for_each_job(self.own, jobs))
        if by_label.earlier:
            so_far = _read(*for_each_job(self._earlier, jobs))
            by_speaker = {name: by_speaker[name] @ square(so_far[name]) for name in by_speaker if name in so_far}
        unchanged = identity(len(next(iter(self.found.shifts.values()))))
        for job, part in enumerate(self._user_parts, 1):
            own = dict.fromkeys([*part, *part.values()], unchanged)
            for utt, label in part.items():
                if (transform := by_speaker.get(self._speaker_of.get(utt, ""))) is not None:
                    own[utt] = own[label] = _after_shift(transform, self.found.shifts[utt])
            if by_label.earlier:
                so_far = _read(Path(of_job(by_label.earlier, job)))
                own = {key: own[key] @ np.linalg.pinv(square(so_far[key])) for key in own if key in so_far}
            if mixed := self._mixed & own.keys():
                of_labels = _read(Path(of_job(pooled, job)))
                own |= {label: of_labels.get(label, unchanged) for label in mixed}
            write_transforms(of_job(by_label.output, job), own)


def estimate_transforms(
    runner: Runner, log_file: Path, job: TransformJob, own: Aligned, found: FoundTransforms | None
) -> int:
    """Run `job`, and return the number of utterances used. With `found`, it goes by those speakers' speech, `own`."""
    if not found:
        return sum(runner.run(log_file, job, job.speech.jobs, threaded=True))
    posteriors = Evidence(f"ark,s:{own.alignments}")
    of_found = replace(job, speech=own.speech, posteriors=posteriors, output=f"ark:{found.own}", earlier=own.transforms)
    done = sum(runner.run(log_file, of_found, own.speech.jobs, threaded=True))
    found.to_user(runner, log_file.with_name(log_file.name.replace("JOB", "labels.JOB")), job)
    return done


def to_own_means(transforms: Path, jobs: int, data: DataDir, pipeline: FeaturePipeline) -> None:
    """Turn the `transforms`, which are for the cepstral means `data.cmvn`, into those for the means of its cmvn.scp."""
    if not (data.cmvn and pipeline.norm_means and present(data.path / "cmvn.scp")):
        return
    own_of, utterances = replace(data, cmvn=None).cmvn_by_utterance(), data.speakers()
    for path in for_each_job(transforms, jobs):
        table = _read(path)
        for key, transform in table.items():
            utt = utterances[key][0] if key in utterances else key
            if (used := data.cmvn.get(data.utt2spk[utt])) is not None and (own := own_of(utt)) is not None:
                mean = own[:1, :-1] / own[0, -1]
                table[key] = _after_shift(transform, (pipeline(mean, used) - pipeline(mean, own))[0])
        write_transforms(f"ark:{path}", table)


def with_utterances(transforms: Path, utt2spk: Path) -> Transforms:
    """The entries of the file `transforms`; and for each utterance of `utt2spk` that has none, that of its speaker."""
    given = _read(transforms)
    return {utt: given[speaker] for utt, speaker in read_pairs(utt2spk).items() if speaker in given} | given


def write_transforms(wspecifier: str, transforms: Transforms) -> None:
    """Write the `transforms` in sorted order, which Kaldi's scripts rely on."""
    with Outputs() as outputs:
        writer = TableWriter(wspecifier, outputs)
        for key, transform in by_key(transforms).items():
            writer.write_floats(key, transform)


def _read(*paths: Path) -> Transforms:
    return read_all([ReadSpec(path) for path in paths], read_matrix)


def _after_shift(transform: Array, shift: Array) -> Array:
    """The transform that adds `shift` to the features, and then applies `transform`."""
    result = transform.astype(np.float64)
    result[:, -1] += result[:, :-1] @ shift
    return result
