"""Putting a recipe script's results in place, without costing the user a file."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, writing
from kaldi_ev.files.ownership import OutputFolder, always, refuse_unless_marked
from kaldi_ev.files.paths import numbered, present, same_bytes
from kaldi_ev.kaldi.model_dir import copy_model_dir
from kaldi_ev.recipe.earlier_results import RESULT_NAMES
from kaldi_ev.recipe.kaldi_scripts import Step
from kaldi_ev.store.ev_file import MARK, copied_without_ledger
from kaldi_ev.store.stats_file import STATS_MARK

_WITH_LATTICES = ("wer_*", "cer_*", "scor*", "lat.tmp.*.gz")  # what new lattices make outdated


@dataclass(frozen=True)
class StepDirectory:
    """The directory `path` that a `step` writes into.

    `model` is a model directory that it is to hold a copy of, and `phones` the phones.txt to go with that. `replacing`
    says that our script runs under the name of Kaldi's, which overwrites whatever is there. Another model in `path`
    then goes into the backup, and is not refused.
    """

    step: Step
    path: Path
    model: Path | None = None
    phones: Path | None = None
    replacing: bool = False

    def check(self) -> None:
        """Raise KaldiEvError now if the results could not be put into the directory at the end. Nothing is written."""
        path = self.path
        if present(path) and not path.is_dir():
            raise KaldiEvError(f"{path} is not a folder")
        if self.step is not Step.DECODE:
            refuse_unless_marked(path / "final.ev", MARK)
        elif (path / "ali.1.gz").exists():
            raise KaldiEvError(
                f"{path} holds alignments, whose transforms decoding would displace; name a new directory"
            )
        for name in numbered(path, "stats.JOB").values() if self.step is Step.TRAIN else ():
            refuse_unless_marked(path / name, STATS_MARK)
        with Outputs(rehearsal=True) as outputs:
            folder = OutputFolder(path, outputs)
            self._copy_model(folder)
            if self.step is Step.SAT and not self.replacing and folder.is_foreign("final.mdl"):
                raise KaldiEvError(
                    f"{path} holds another model: {path / 'final.mdl'} is not kaldi_ev's to replace. "
                    "Name a new directory"
                )

    def _copy_model(self, folder: OutputFolder) -> None:
        if self.model:
            copy_model_dir(self.model, folder, always if self.replacing else copied_without_ledger(folder), self.phones)

    def publish(self, work: Path, jobs: int, patterns: Sequence[str], space: Path | None = None) -> None:
        """Move the jobs' files, `patterns` with JOB, from `work` into the directory, and copy the model there.

        An aligning step also gets `space` as its final.ev, and all but Step.TRAIN get num_jobs. Files of surplus jobs
        are removed, and so are another model's alignments, lattices and graphs. The user's files that would be lost go
        into the backup, lattices with their scores.
        """
        path = self.path
        with Outputs() as outputs:
            folder = OutputFolder(path, outputs, mark=STATS_MARK if self.step is Step.TRAIN else MARK)
            self._copy_model(folder)
            if self.step is Step.DECODE and folder.is_foreign("lat.1.gz"):
                for stale in (found for pattern in _WITH_LATTICES for found in path.glob(pattern)):
                    folder.move_aside(stale.name)
            new_model = self.model is not None and not same_bytes(self.model / "final.mdl", path / "final.mdl")
            if self.step is Step.ALIGN:
                link_space(space, folder, work, new_model)
            outdated = ["ali.JOB.gz", "lat.JOB.gz", "fsts.JOB.gz"] if new_model else []
            for pattern in dict.fromkeys([*patterns, *outdated]):
                names = [pattern.replace("JOB", str(job)) for job in range(1, jobs + 1) if pattern in patterns]
                for name in numbered(path, pattern).values():
                    if name not in names:
                        folder.drop(name, always)
                for name in names:
                    folder.move_in(name, work / name, always)
            if self.step is not Step.TRAIN:
                folder.put("num_jobs", b"%d\n" % jobs, always)

    def drop_stats(self) -> None:
        """Remove the stats.JOB that we wrote."""
        with Outputs() as outputs:
            folder = OutputFolder(self.path, outputs, mark=STATS_MARK)
            for name in numbered(self.path, "stats.JOB").values():
                folder.drop(name)

    def publish_training(self, trained: Path) -> None:
        """Move in the models, tree, alignments, transforms and final.ev that SAT training left in the folder `trained`.

        An earlier system's files of those kinds are removed, or go into the backup if they are not ours.
        """
        with Outputs() as outputs:
            folder = OutputFolder(self.path, outputs, mark=MARK)
            names = sorted(path.name for path in trained.iterdir() if _is_trained(path.name))
            for path in self.path.iterdir():
                if _is_trained(path.name) and path.name not in names:
                    folder.drop(path.name, always)
            for name in names:
                folder.move_in(name, trained / name, always)


def _is_trained(name: str) -> bool:
    """Whether a file of this name is one that SAT training leaves."""
    return name == "final.ev" or (bool(RESULT_NAMES.fullmatch(name)) and not name.startswith(("lat.", "fmllr.")))


def link_space(space: Path | None, folder: OutputFolder, work: Path, new_model: bool) -> None:
    """Make the file `space` the final.ev of `folder`, as a hard link or else a copy, staged in the folder `work`.

    If `space` is None, our old final.ev is removed if the folder gets a `new_model`, and otherwise stays. A hard link
    costs no room, and unlike a symbolic one it stays with its model when the source is retrained.

    The folder changes when its outputs end. A foreign final.ev in the way goes into the backup.
    """
    path, link = folder.path / "final.ev", work / "final.ev"
    if space is None:
        if new_model:
            folder.drop("final.ev")
    elif not (path.exists() and path.samefile(space)):
        with writing(path):
            link.unlink(missing_ok=True)
            try:
                os.link(space.resolve(), link)
            except OSError:  # another file system, or another user's file
                shutil.copyfile(space, link)
        folder.move_in("final.ev", link, always, compare=False)
