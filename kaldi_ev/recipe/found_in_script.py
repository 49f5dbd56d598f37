"""--find-speakers within a recipe's own aligning or training script, which goes on using the user's split.

The speakers are found once, when they are first needed, and kept in a scratch folder until the script ends.

Kaldi's programs take one transform for each label of utt2spk. So where labels have several utterances, the script
gets a stand-in for its data, in which every utterance is a speaker with its label's mean. So it aligns and trains with
each utterance's own transform.
"""

import logging
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import numbered
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.model_dir import count_jobs, load_models
from kaldi_ev.recipe.found_jobs import FindingInputs, FoundJobs
from kaldi_ev.recipe.found_transforms import FoundTransforms, with_utterances, write_transforms
from kaldi_ev.recipe.job_data import TextUse, prepare_data
from kaldi_ev.recipe.job_runner import JobRunner
from kaldi_ev.recipe.model_choice import fitting_space
from kaldi_ev.recipe.space_jobs import AlignedSpeech
from kaldi_ev.recipe.splits import Lists, read_parts
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import Table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Regrouped:
    """A script's `speech` by the speakers `found`, the `runner` for their jobs, and the way back for their transforms.

    `labelled` is the script's split with the user's own labels.
    """

    speech: AlignedSpeech
    runner: JobRunner
    transforms: FoundTransforms
    found: FoundJobs
    labelled: Path


class ScriptSpeakers:
    """The speakers of one run of a recipe's script that writes into `target`."""

    def __init__(self, target: Path) -> None:
        self._target, self._folder = target, target / ".kaldi-ev-work-speakers"

    def remove(self) -> None:
        """Remove the scratch folder, at the start and at the end of a run."""
        shutil.rmtree(self._folder, ignore_errors=True)

    def stand_in_data(self, data_dir: Path, jobs: int) -> Path:
        """The data directory to give a script of so many `jobs`: the user's own, if no label has two utterances."""
        data = DataDir.load(data_dir)
        if len(data.speakers()) == len(data.utt2spk):
            return data_dir
        prepare_data(data_dir, self._folder, TextUse.ALIGN, jobs, leave_split=True)
        split, own_data = self._folder / f"data/split{jobs}", self._folder / "own_data"
        _link_files(data_dir, own_data, without=[f"split{jobs}"])
        lists = Lists.of_split(split, jobs)
        for job, part in enumerate(read_parts(split, jobs), 1):
            lists.write_alone(own_data / f"split{jobs}/{job}", list(part))
        later = (data_dir / "feats.scp").stat().st_mtime + 2  # or else the script would split the data again
        os.utime(own_data / f"split{jobs}", (later, later))
        return own_data

    def stand_ins(self, data_dir: Path, ali_dir: Path) -> tuple[Path, Path]:
        """The data and alignment directories to give train_sat.sh. The second has a transform for each utterance."""
        jobs = count_jobs(ali_dir)
        if (own_data := self.stand_in_data(data_dir, jobs)) == data_dir:
            return data_dir, ali_dir
        split, own_ali = self._folder / f"data/split{jobs}", self._folder / "own_ali"
        transforms = numbered(ali_dir, "trans.JOB")
        _link_files(ali_dir, own_ali, without=list(transforms.values()))
        for job in (job for job in transforms if job <= jobs):
            by_utterance = with_utterances(ali_dir / f"trans.{job}", split / f"{job}/utt2spk")
            write_transforms(f"ark:{own_ali}/trans.{job}", by_utterance)
        return own_data, own_ali

    def give_up(self) -> None:
        """Let the rest of the run go by the user's labels. A stand-in for the data gets those back."""
        self._folder.mkdir(exist_ok=True)
        (self._folder / "given_up").touch()
        for labelled in self._folder.glob("data/split*"):
            shutil.copytree(labelled, self._folder / "own_data" / labelled.name, dirs_exist_ok=True)

    def regroup(self, speech: AlignedSpeech, runner: JobRunner, source: Path, threads: int) -> Regrouped | None:
        """The script's `speech`, of the `runner`'s jobs, by the speakers found. None, with one warning, if none can be.

        `source` is the model directory that the script started from. Its final.ev finds the speakers. If it has none
        that can, one is built from its alignments; or from those of `speech`, if that is of the same model.
        """
        found = FoundJobs(self._folder / "found")
        if (self._folder / "given_up").exists():
            return None
        labelled = self._folder / f"data/split{runner.jobs}"  # there if the script has a stand-in
        split = labelled if labelled.exists() else speech.split
        try:
            if not (found.folder / "num_jobs").exists():
                _check_features(speech.features, split, source)
                si_model, sat_model = load_models(source)
                alignments = speech.alignments if speech.model == source / "final.mdl" else f"{source}/ali.JOB.gz"
                space = fitting_space(source, si_model, sat_model, lenient=True)
                inputs = FindingInputs(split, runner.jobs, source, space, None, speech.lang, alignments)
                found.find(inputs, runner, f"{self._target}/log/find", threads)
        except (KaldiEvError, OSError) as error:
            log.warning("%s; so no speakers are found, and those of utt2spk are used", error)
            self.give_up()
            return None
        transforms = FoundTransforms(found, split, runner.jobs)
        by_found = replace(
            speech,
            split=found.split,
            alignments=found.deal_alignments(speech.alignments, runner.jobs),
            transforms=speech.transforms and transforms.from_user(speech.transforms),
            features=f"ark,s,cs:kaldi-ev feats --max-skipped=1 {source} {found.split}/JOB ark:- |",
        )
        return Regrouped(by_found, replace(runner, jobs=found.jobs), transforms, found, split)


def _link_files(source: Path, folder: Path, without: list[str]) -> None:
    """Make `folder` with a link to each visible file and folder of `source`, but for the names `without`."""
    folder.mkdir()
    for path in source.absolute().glob("[!.]*"):
        if path.name not in without:
            (folder / path.name).symlink_to(path)


def _check_features(features: str | None, split: Path, source: Path) -> None:
    """Raise KaldiEvError unless the script's `features`, with JOB, start as those that `source` implies.

    Otherwise the shift from the user's mean to the speaker's would be wrong.
    """
    if not features:
        return
    with (
        Table(features.replace("JOB", "1"), read_matrix, drain=False) as table,
        open_features(DataDir.load(split / "1"), source) as implied,
    ):
        key, theirs = next(iter(table), ("", np.zeros(0)))
        ours = implied.take(key) if key else None
    if isinstance(ours, np.ndarray) and (ours.shape != theirs.shape or np.abs(ours - theirs).max() > 0.01 * ours.std()):
        raise KaldiEvError(f"the script's features are not those that {source} implies")
