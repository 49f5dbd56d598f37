"""Putting a recipe script's results in place, without costing the user a file."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, writing
from kaldi_ev.files.ownership import OutputFolder, always, refuse_unless_marked, same_bytes
from kaldi_ev.files.paths import numbered, present
from kaldi_ev.kaldi.model_dir import copy_model_dir
from kaldi_ev.recipe.earlier_results import RESULT_NAMES
from kaldi_ev.store.ev_file import MARK, copied_without_ledger
from kaldi_ev.store.stats_file import STATS_MARK


@dataclass(frozen=True)
class StepDirectory:
    """The directory of a `step`: train, sat, align or decode. It may be to hold a copy of `model`, with `phones`.

    Kaldi's own step overwrites whatever is there. So where ours is `replacing` it under its name, another
    model goes into the backup, and is not refused.
    """

    step: str
    path: Path
    model: Path | None = None
    phones: Path | None = None
    replacing: bool = False

    def check(self) -> None:
        """Refuse now what would be refused at the end."""
        path = self.path
        if present(path) and not path.is_dir():
            raise KaldiEvError(f"{path} is not a folder")
        if self.step != "decode":
            refuse_unless_marked(path / "final.ev", MARK)
        elif (path / "ali.1.gz").exists():
            raise KaldiEvError(
                f"{path} holds alignments, whose transforms decoding would displace; name a new directory"
            )
        for name in numbered(path, "stats.JOB").values() if self.step == "train" else ():
            refuse_unless_marked(path / name, STATS_MARK)
        with Outputs(rehearsal=True) as outputs:
            folder = OutputFolder(path, outputs)
            self._copy_model(folder)
            if self.step == "sat" and not self.replacing and folder.is_foreign("final.mdl"):
                raise KaldiEvError(
                    f"{path} holds another model: {path / 'final.mdl'} is not kaldi_ev's to replace. "
                    "Name a new directory, or check the order of the arguments"
                )

    def _copy_model(self, folder: OutputFolder) -> None:
        if self.model:
            copy_model_dir(self.model, folder, always if self.replacing else copied_without_ledger(folder), self.phones)

    def publish(self, work: Path, jobs: int, patterns: Sequence[str], space: Path | None = None) -> None:
        """The jobs' files. Those that Kaldi's step would overwrite go into the backup, with their scores."""
        path = self.path
        with Outputs() as outputs:
            folder = OutputFolder(path, outputs, mark=STATS_MARK if self.step == "train" else MARK)
            self._copy_model(folder)
            if self.step == "decode" and folder.is_foreign("lat.1.gz"):
                for stale in (
                    *path.glob("wer_*"),
                    *path.glob("cer_*"),
                    *path.glob("scor*"),
                    *path.glob("lat.tmp.*.gz"),
                ):
                    folder.move_aside(stale.name)
            new_model = self.model is not None and not same_bytes(self.model / "final.mdl", path / "final.mdl")
            if self.step == "align":
                link_space(space, folder, work, new_model)
            outdated = ["ali.JOB.gz", "lat.JOB.gz", "fsts.JOB.gz"] if new_model else []
            for pattern in dict.fromkeys([*patterns, *outdated]):
                names = [pattern.replace("JOB", str(job)) for job in range(1, jobs + 1) if pattern in patterns]
                for name in numbered(path, pattern).values():
                    if name not in names:
                        folder.drop(name, always)
                for name in names:
                    folder.take(name, work / name, always)
            if self.step != "train":
                folder.put("num_jobs", b"%d\n" % jobs, always)

    def drop_stats(self) -> None:
        with Outputs() as outputs:
            folder = OutputFolder(self.path, outputs, mark=STATS_MARK)
            for name in numbered(self.path, "stats.JOB").values():
                folder.drop(name)

    def publish_training(self, trained: Path) -> None:
        """All that training left in `trained`, in place of an earlier system's files."""
        with Outputs() as outputs:
            folder = OutputFolder(self.path, outputs, mark=MARK)
            names = sorted(path.name for path in trained.iterdir() if _is_trained(path.name))
            for path in self.path.iterdir():
                if _is_trained(path.name) and path.name not in names:
                    folder.drop(path.name, always)
            for name in names:
                folder.take(name, trained / name, always)


def _is_trained(name: str) -> bool:
    """Whether a file of this name is one that SAT training leaves."""
    return name == "final.ev" or (bool(RESULT_NAMES.fullmatch(name)) and not name.startswith(("lat.", "fmllr.")))


def link_space(space: Path | None, folder: OutputFolder, work: Path, new_model: bool) -> None:
    """A hard link costs no room, and unlike a symbolic one it stays with its model when the source is retrained."""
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
        folder.take("final.ev", link, always, compare=False)
