"""What a job is given: its part of the speech, and the files of the models."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import read_keyed, read_pairs, read_spk2utt
from kaldi_ev.jobs.runner import for_each_job, of_job
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.kaldi.utterances import FeatureTable, UtteranceReader, UtteranceTally
from kaldi_ev.methods.method_inputs import AdaptableModels
from kaldi_ev.pipeline.system import adaptable_around
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.posterior_tables import READERS
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Speech:
    """A data directory that is `split` for so many `jobs`.

    Its features are those that the model directory `system` implies, unless `features` is an rspecifier with JOB.
    """

    split: Path
    jobs: int
    system: Path
    features: str | None = None
    per_utt: bool = False

    def parts(self) -> list[dict[str, str]]:
        """Each job's utt2spk."""
        return [read_pairs(path) for path in for_each_job(self.split / "JOB/utt2spk", self.jobs)]

    def count(self) -> int:
        """The number of utterances in the data directory, of which its split may lack some."""
        whole = self.split.parent / "utt2spk"
        return len(read_keyed(whole)) if whole.exists() else sum(map(len, self.parts()))

    def open(self, job: int) -> contextlib.AbstractContextManager[FeatureTable]:
        """A context with one job's speaker-independent features."""
        if self.features:
            return Table(of_job(self.features, job), read_matrix)
        return open_features(DataDir.load(self.split / str(job), max_skipped=1), self.system)

    def speakers(
        self, job: int, model: KaldiModel, posteriors: Evidence | None = None
    ) -> Iterator[tuple[str, list[Utterance]]]:
        """Yield one job's speakers with their utterances. Any number may be skipped: the step judges all the jobs."""
        folder, tally = self.split / str(job), UtteranceTally(max_skipped=1)
        if self.per_utt:
            spk2utt = {utt: [utt] for utt in read_pairs(folder / "utt2spk")}
        else:
            spk2utt = read_spk2utt(folder / "spk2utt")
        with contextlib.ExitStack() as stack:
            feats = stack.enter_context(self.open(job))
            given = stack.enter_context(posteriors.open(job)) if posteriors else None
            yield from progress(UtteranceReader(model, feats, given, tally).speakers(spk2utt), len(spk2utt), "speakers")
        log.info("%s", tally)


@dataclass(frozen=True)
class Evidence:
    """An `rspecifier`, with JOB, of alignments of the transcripts or of a decoder's posteriors."""

    rspecifier: str
    source: PosteriorSource = PosteriorSource.TRANSCRIPT

    def open(self, job: int) -> Table[Any]:
        """One job's table."""
        form = "ali" if self.source is PosteriorSource.TRANSCRIPT else "post"
        return Table(of_job(self.rspecifier, job), READERS[form])


@dataclass(frozen=True)
class ModelFiles:
    """A `model` to adapt, with its final.ev `space` or else its `si_model`, and the ids of the `silence` phones."""

    model: Path
    si_model: Path | None
    space: Path | None
    silence: list[int]

    def load(self) -> tuple[KaldiModel, AdaptableModels]:
        """The model, and all that the methods need."""
        model = load_model(self.model)
        si_model = None if self.space or self.si_model == self.model else self.si_model
        return model, adaptable_around(model, self.space, si_model, model.transitions.pdfs_of(self.silence))


def pipe_features(speech: Speech, model: Path, command: str, job: int) -> None:
    """A job that writes its features, sorted by utterance, into a line of bash."""
    with Outputs() as outputs:
        writer = TableWriter(f"ark:| {of_job(command, job)}", outputs)
        for key, utterances in replace(speech, per_utt=True).speakers(job, load_model(model)):
            for utterance in utterances:
                writer.write_floats(key, utterance.feats)
