"""Turning the transforms of speakers who were found into those for the user's data directory, and back.

A speaker's transform W is for features with that speaker's mean removed. Those are the user's features of an utterance
plus a constant shift s, so W [x + s] is one more affine transform of the user's x.
"""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import by_key, read_pairs
from kaldi_ev.recipe.found_jobs import FoundJobs
from kaldi_ev.recipe.job_runner import for_each_job
from kaldi_ev.recipe.splits import read_parts
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import identity

log = logging.getLogger(__name__)
Transforms = dict[str, Array]


class FoundTransforms:
    """Converts between the transforms of the `found` speakers, and those of the user's `split` of so many `jobs`.

    Every name of a table has JOB in it.
    """

    def __init__(self, found: FoundJobs, split: Path, jobs: int) -> None:
        self._found, self._user_parts = found, read_parts(split, jobs)
        self._found_parts = read_parts(found.split, found.jobs)
        self._speaker_of = {utt: speaker for part in self._found_parts for utt, speaker in part.items()}

    @cached_property
    def _shifts(self) -> dict[str, Array]:
        return read_all(ReadSpec(self._found.folder / "shifts.ark"), read_vector)

    def from_user(self, transforms: str) -> str:
        """Write a transform for each found speaker, from the user's files `transforms`. Returns the new files' name.

        It is the mean over the speaker's utterances, each with its own entry or else with that of its label.
        """
        sums: dict[str, tuple[Array, int]] = {}
        for part, path in zip(self._user_parts, for_each_job(transforms, len(self._user_parts)), strict=True):
            given = _read(path)
            for utt, label in part.items():
                if (speaker := self._speaker_of.get(utt)) and (own := given.get(utt, given.get(label))) is not None:
                    total, count = sums.get(speaker, (0, 0))
                    sums[speaker] = total + _after_shift(own, -self._shifts[utt]), count + 1
        name = f"{self._found.split}/JOB/earlier_trans"
        for part, path in zip(self._found_parts, for_each_job(name, len(self._found_parts)), strict=True):
            write_transforms(f"ark:{path}", {s: sums[s][0] / sums[s][1] for s in set(part.values()) if s in sums})
        return name

    def to_user(self, transforms: str, wspecifier: str, earlier: tuple[str, str] | None = None) -> None:
        """Write the found speakers' files `transforms` to `wspecifier`, as transforms for the user's jobs and features.

        Each utterance gets an entry, and so does each of the user's labels. A label that holds several found speakers
        gets its entry of `FoundJobs.pooled`, with a warning. An utterance with no transform gets the identity.

        `earlier` names the user's transforms so far, and what `from_user` made of them. With it, `transforms`, the
        pooled ones and the results are all further ones, to be composed with those.
        """
        by_speaker, mixed = _read(*for_each_job(transforms, self._found.jobs)), self._found.mixed_labels
        if earlier:
            so_far = _read(*for_each_job(earlier[1], self._found.jobs))
            by_speaker = {name: by_speaker[name] @ _square(so_far[name]) for name in by_speaker if name in so_far}
        unchanged = identity(len(next(iter(self._shifts.values()))))
        for job, part in enumerate(self._user_parts, 1):
            own = dict.fromkeys([*part, *part.values()], unchanged)
            for utt, label in part.items():
                if (transform := by_speaker.get(self._speaker_of.get(utt, ""))) is not None:
                    own[utt] = own[label] = _after_shift(transform, self._shifts[utt])
            if earlier:
                so_far = _read(Path(earlier[0].replace("JOB", str(job))))
                own = {key: own[key] @ np.linalg.pinv(_square(so_far[key])) for key in own if key in so_far}
            if its_mixed := mixed & own.keys():
                pooled = _read(Path(self._found.pooled.replace("JOB", str(job))))
                own |= {label: pooled.get(label, unchanged) for label in its_mixed}
            write_transforms(wspecifier.replace("JOB", str(job)), own)
        if mixed and not (warned := self._found.folder / "warned").exists():  # SAT training comes here several times
            warned.touch()
            log.warning(
                "%d speakers of utt2spk hold several that were found. A later stage that reads trans.JOB by utt2spk "
                "gets Kaldi's one transform for each; to give it those found, run it on the output of kaldi-ev "
                "find-speakers",
                len(mixed),
            )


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


def _square(transform: Array) -> Array:
    """[A b] with the row [0 ... 0 1] below it, so that products compose transforms."""
    return np.vstack([transform, np.eye(transform.shape[1])[-1]])


def _after_shift(transform: Array, shift: Array) -> Array:
    """The transform that adds `shift` to the features, and then applies `transform`."""
    result = transform.astype(np.float64)
    result[:, -1] += result[:, :-1] @ shift
    return result
