"""Training on directories: from a system's alignments to final.ev."""

from __future__ import annotations

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import open_input
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import MayMove, OutputFolder, holds_nothing
from kaldi_ev.files.paths import numbered, present, require, require_folder
from kaldi_ev.files.text import encode_lines, read_pairs
from kaldi_ev.kaldi.data_dir import SPEAKER_LABELS, DataDir, open_features
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.job_archives import jobs_holding
from kaldi_ev.kaldi.lang_dir import read_phone_sets, silence_phones
from kaldi_ev.kaldi.model_dir import check_phones, copy_model_dir, job_files, load_models
from kaldi_ev.kaldi.model_file import KaldiModel, read_any_mixtures
from kaldi_ev.kaldi.utterances import FeatureTable, UtteranceReader, UtteranceTally
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.build import SpeakerStats, TrainingModels, build
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.store.ev_file import MARK, copied_without_ledger, save_eigenspace
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.posterior_tables import read_alignment
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingDirs:
    """A lang directory, and an alignment directory with its models."""

    lang: Path
    ali_dir: Path
    model: KaldiModel
    system: TrainingModels

    @staticmethod
    def load(lang: Path, ali_dir: Path, options: TrainOptions, phone_sets: Path | None = None) -> TrainingDirs:
        silence = silence_phones(lang)
        model, final = load_models(ali_dir)
        check_phones(lang, ali_dir)
        pipeline = FeaturePipeline.load(ali_dir)
        static_dim = None if pipeline.lda is not None else max(model.gmm.dim // (pipeline.delta_order + 1), 1)
        system = TrainingModels(model.gmm, final.gmm, model.transitions.pdfs_of(silence), static_dim=static_dim)
        if present(ali_dir / "final.occs"):
            with open_input(ali_dir / "final.occs") as source:
                source.detect_binary()
                occupancy = read_vector(source)
                if len(occupancy) != model.gmm.num_pdfs or not np.isfinite(occupancy).all():
                    source.fail(f"these are not the occupancies of the {model.gmm.num_pdfs} pdfs of {model.name}")
            system = replace(system, occupancy=occupancy)
        if "phone" in options.segments:
            sets = read_phone_sets(phone_sets or require(lang, "phones/sets.int", "a lang directory"), lang)
            set_of_pdf = np.full(model.gmm.num_pdfs, len(sets))  # phones in no set make one more
            for number, phones in enumerate(sets):
                set_of_pdf[model.transitions.pdfs_of(phones)] = number
            system = replace(system, set_of_pdf=set_of_pdf)
        return TrainingDirs(lang, ali_dir, model, system)

    def accumulate(
        self,
        data: DataDir,
        options: TrainOptions,
        tally: UtteranceTally,
        threads: int,
        job: int | None = None,
        features: str | None = None,
    ) -> Iterator[tuple[str, SpeakerStats]]:
        """Each speaker's statistics.

        With `job`, the data is expected in that job's archives, and the others are read only if it is not.
        `features` is an rspecifier that stands in for the features which the alignment directory implies.
        """
        accumulator, speakers = TrainingAccumulator(self.system, options), data.speakers()
        has_transforms = bool(numbered(self.ali_dir, "trans.JOB"))
        ali_files = job_files(self.ali_dir, "ali.JOB.gz")
        trans_files = job_files(self.ali_dir, "trans.JOB") if has_transforms else []
        if job:
            places = jobs_holding(ali_files, data.utt2spk, job - 1)
            ali_files, trans_files = (files and [files[n] for n in places] for files in (ali_files, trans_files))
        with contextlib.ExitStack() as stack:
            feats: FeatureTable = (
                stack.enter_context(Table(features, read_matrix, wanted=data.utt2spk))
                if features
                else stack.enter_context(open_features(data, self.ali_dir))
            )
            alignments = stack.enter_context(Table(ali_files, read_alignment, not job, data.utt2spk))
            transforms = stack.enter_context(Table(trans_files, read_matrix, not job, speakers))
            speech = UtteranceReader(self.model, feats, alignments, tally)
            lacking: list[str] = []
            work = (
                (name, utts, self._transform(transforms, name, lacking)) for name, utts in speech.speakers(speakers)
            )
            results = ordered_map(lambda item: (item[0], accumulator(item[1], item[2], item[0])), work, threads)
            yield from progress(results, len(speakers), "speakers")
        accumulator.gains.report("the references' ")
        if has_transforms and lacking:
            log.warning(
                "%s has no transform for %d speakers, such as '%s'; theirs are estimated",
                *(transforms.name, len(lacking), lacking[0]),
            )
        tally.check(data.path)

    def _transform(self, transforms: Table[Array], speaker: str, lacking: list[str]) -> Array | None:
        transform, dim = transforms.take(speaker), self.model.gmm.dim
        if transform is None:
            lacking.append(speaker)
        elif transform.shape != (dim, dim + 1) or not np.isfinite(transform).all():
            raise KaldiEvError(f"{transforms.name}, entry '{speaker}': not a finite {dim} x {dim + 1} transform")
        return transform

    def _own_models(self, rspecifier: str) -> Iterator[tuple[str, Array]]:
        gmm = self.model.gmm
        with Table(rspecifier, read_any_mixtures) as table:
            for name, mixtures in table:
                if mixtures.inv_vars.shape != gmm.means.shape or mixtures.sizes.tolist() != gmm.sizes.tolist():
                    raise KaldiEvError(
                        f"{table.name}, entry '{name}': its Gaussians are not those of {self.model.name}"
                    )
                yield name, mixtures.gmm().means

    def write(
        self,
        ev_dir: Path,
        speakers: Iterable[tuple[str, SpeakerStats]],
        options: TrainOptions,
        models: str | None,
        data: Path | None,
    ) -> Eigenspace:
        """Fit the space and write `ev_dir`, with the speakers' labels from `data` for plots."""
        with Outputs() as outputs, contextlib.ExitStack() as stack:
            target = OutputFolder(ev_dir, outputs, mark=MARK)
            movable = copied_without_ledger(target)
            copy_model_dir(self.ali_dir, target, movable)
            _copy_labels(data, target, movable)
            staged = target.stage("final.ev", holds_nothing)
            near = next(folder for folder in (ev_dir, *ev_dir.absolute().parents) if folder.is_dir())
            eigenspace = build(
                self.system,
                speakers,
                options,
                lambda: stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=near)),  # /tmp may be memory
                self._own_models(models) if models else None,
            )
            save_eigenspace(ev_dir / "final.ev", staged, eigenspace)
        return eigenspace


def _copy_labels(data: Path | None, target: OutputFolder, movable: MayMove) -> None:
    """They serve only plots, so they never stop training, and never displace somebody's own."""
    if data:
        require_folder(data, "a data directory")
    for name in SPEAKER_LABELS:
        if target.is_foreign(name) and not target.may_move(name, movable):
            continue
        try:
            labels = read_pairs(data / name) if data and os.path.lexists(data / name) else None
        except KaldiEvError as error:
            log.warning("%s; plots will lack these labels", error)
            labels = None
        if labels is None:
            target.drop(name)
        else:
            target.put(name, encode_lines(labels.items()), movable)
