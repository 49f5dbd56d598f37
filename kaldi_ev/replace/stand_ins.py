"""Stand-ins for the arguments of a recipe's own script, for --find-speakers.

Kaldi's programs take one transform for each label of utt2spk. So where labels have several utterances, the script
gets data in which every utterance is a speaker with its label's mean. It then works with each one's own transform.
"""

import os
import shutil
from pathlib import Path

from kaldi_ev.files.paths import numbered
from kaldi_ev.jobs.found_transforms import with_utterances, write_transforms
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import Lists, split_data
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.model_dir import count_jobs
from kaldi_ev.replace.kaldi_scripts import Role


class StandIns:
    """The stand-ins in a scratch `folder`. `labelled` is the split with the user's own labels, once there are any."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._data, self._alignments = folder, folder / "own_data", folder / "own_ali"
        self.labelled: Path | None = None

    def for_arguments(self, role: Role, arguments: list[str], nj: str) -> list[str]:
        """The arguments of an aligning script with `nj` jobs, or of a training script, with any stand-ins."""
        shutil.rmtree(self._folder, ignore_errors=True)
        if role is Role.ALIGN:
            data, lang, source, target = arguments
            return [str(self._data), lang, source, target] if self._write_data(Path(data), int(nj)) else arguments
        leaves, gaussians, data, lang, ali_dir, target = arguments
        if not self._write_data(Path(data), jobs := count_jobs(Path(ali_dir))):
            return arguments
        transforms = numbered(Path(ali_dir), "trans.JOB")
        _link_files(Path(ali_dir), self._alignments, without=list(transforms.values()))
        for job in (job for job in transforms if job <= jobs):
            by_utterance = with_utterances(Path(ali_dir, f"trans.{job}"), Path(f"{self.labelled}/{job}/utt2spk"))
            write_transforms(f"ark:{self._alignments}/trans.{job}", by_utterance)
        return [leaves, gaussians, str(self._data), lang, str(self._alignments), target]

    def give_labels_back(self) -> None:
        """Let the rest of the run go by the user's labels."""
        if self.labelled:
            shutil.copytree(self.labelled, self._data / self.labelled.name, dirs_exist_ok=True)

    def _write_data(self, data_dir: Path, jobs: int) -> bool:
        """Write the stand-in for the data, unless no label has two utterances."""
        data = DataDir.load(data_dir)
        if len(data.speakers()) == len(data.utt2spk):
            return False
        split = split_data(data, jobs, self._folder / "data", with_text=True)
        _link_files(data_dir, self._data, without=[split.name])
        lists = Lists.read(data.utt2spk, [data_dir], with_text=True)
        lists.write_alone(self._data / split.name, Speech(split, jobs, data_dir).parts())
        later = (data_dir / "feats.scp").stat().st_mtime + 2  # or else the script would split the data again
        os.utime(self._data / split.name, (later, later))
        self.labelled = split
        return True


def _link_files(source: Path, folder: Path, without: list[str]) -> None:
    """Make `folder` with a link to each visible file and folder of `source`, but for the names `without`."""
    folder.mkdir()
    for path in source.absolute().glob("[!.]*"):
        if path.name not in without:
            (folder / path.name).symlink_to(path)
