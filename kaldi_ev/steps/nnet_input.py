"""The output of make_nnet_input.sh: a data directory of adapted features, with the weights as online i-vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, digest
from kaldi_ev.files.paths import numbered, present
from kaldi_ev.files.text import by_key, encode_lines, read_keyed
from kaldi_ev.jobs.runner import for_each_job, of_job
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.derived_data import write_with_features
from kaldi_ev.kaldi.features import cmvn_stats
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.matrices import encode_matrix, read_matrix
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array

IVECTOR_PERIOD = 10  # frames for each row of weights, as in Kaldi's recipes
_FEATS, _WEIGHTS = "data/feats.JOB.ark", "ivectors/ivector_online.JOB.ark"
_SPACE_ID = "ivectors/final.ie.id"


class JobWriter:
    """Writes one job's tables into the scratch folder `work`, for `NnetInputDir.publish`."""

    def __init__(self, work: Path, job: int, compress: bool, outputs: Outputs) -> None:
        def through_kaldi(pattern: str) -> TableWriter:
            archive = work / Path(of_job(pattern, job)).name
            copy = f"copy-feats --compress={str(compress).lower()} ark:- ark,scp:{archive},{archive}.scp"
            return TableWriter(f"ark:| {copy} || [ $? -eq 1 ]", outputs)  # 1: the job has no usable utterance

        self._feats, self._weights = through_kaldi(_FEATS), through_kaldi(_WEIGHTS)
        self._cmvn = TableWriter(f"ark:{work}/cmvn.{job}.ark", outputs)

    def write(self, voice: Voice, utterances: Sequence[Utterance]) -> None:
        """Write each utterance's features after the `voice`'s transform, their CMVN statistics, and its weights."""
        assert voice.weights is not None
        for utterance in utterances:
            feats = voice.features(utterance.feats)
            self._feats.write_floats(utterance.key, feats)
            self._weights.write_floats(utterance.key, np.tile(voice.weights, (-(-len(feats) // IVECTOR_PERIOD), 1)))
            self._cmvn.write(utterance.key, [encode_matrix(cmvn_stats(feats))])


@dataclass(frozen=True)
class NnetInputDir:
    """The directory `path` that make_nnet_input.sh writes."""

    path: Path

    def check(self, data: DataDir) -> None:
        """Raise KaldiEvError unless the directory is new, has no data yet, or is an earlier run's."""
        path = self.path
        for folder in (path, path / "data", path / "ivectors"):
            if present(folder) and not folder.is_dir():
                raise KaldiEvError(f"{folder} is not a folder")
        if path.exists() and path.samefile(data.path):
            raise KaldiEvError(f"{path} is the data directory itself; name a new one")
        has_data = any(present(path / name) for name in ("utt2spk", "feats.scp", "final.mdl", _SPACE_ID))
        if has_data and not OutputFolder(path, Outputs()).owns(_SPACE_ID):
            raise KaldiEvError(f"{path} holds other data; name a new folder")

    def publish(self, data: DataDir, space: Path, work: Path, jobs: int) -> None:
        """Move in what so many `jobs` left in `work`, and write the lists of `data` for the utterances that they did.

        final.ie.id stands for `space`, so that Kaldi's decoder refuses input from another space than the network's.
        """
        done, frames = _with_new_statistics(data, for_each_job(f"{work}/cmvn.JOB.ark", jobs))
        with Outputs() as outputs:
            folder = OutputFolder(self.path, outputs)
            feats, weights = (self._move_in(pattern, work, jobs, folder) for pattern in (_FEATS, _WEIGHTS))
            write_with_features(done, {"feats.scp": feats, "utt2num_frames": frames}, folder)
            folder.put("ivectors/ivector_online.scp", encode_lines(by_key(weights).items()))
            folder.put("ivectors/ivector_period", b"%d\n" % IVECTOR_PERIOD)
            folder.put(_SPACE_ID, digest(space.resolve()) + b"\n")

    def _move_in(self, pattern: str, work: Path, jobs: int, folder: OutputFolder) -> dict[str, str]:
        """Move in the jobs' archives, and drop those of any further jobs. Returns each utterance's place in them."""
        places, subfolder = {}, Path(pattern).parent
        for job, name in numbered(self.path / subfolder, Path(pattern).name).items():
            if job > jobs:
                folder.drop(str(subfolder / name))
        for archive in for_each_job(pattern, jobs):
            folder.move_in(str(archive), work / archive.name)
            for utt, place in read_keyed(work / f"{archive.name}.scp").items():
                places[utt] = f"{self.path.absolute() / archive}:{place.rpartition(':')[2]}"
        return places


def _with_new_statistics(data: DataDir, archives: Sequence[Path]) -> tuple[DataDir, dict[str, str]]:
    """`data` with only the utterances and CMVN statistics of the `archives`, and each utterance's number of frames."""
    sums: dict[str, Array] = {}
    frames = {}
    with Table([ReadSpec(path) for path in archives], read_matrix) as table:
        for utt, stats in table:
            speaker = data.utt2spk[utt]
            sums[speaker], frames[utt] = sums.get(speaker, 0) + stats, f"{stats[0, -1]:.0f}"
    utt2spk = {utt: speaker for utt, speaker in data.utt2spk.items() if utt in frames}
    return replace(data, utt2spk=utt2spk, cmvn=sums), frames
