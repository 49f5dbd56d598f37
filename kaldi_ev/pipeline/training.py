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

from kaldi_ev import tuning
from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.adapt.voiceprints import VoiceprintMaker
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import read_object
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import numbered, present, require, require_folder
from kaldi_ev.files.text import encode_lines, read_pairs
from kaldi_ev.kaldi.data_dir import SPEAKER_LABELS, DataDir, open_features
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.job_archives import jobs_holding
from kaldi_ev.kaldi.lang_dir import read_phone_sets, silence_phones
from kaldi_ev.kaldi.model_dir import check_phones, copy_model_dir, job_files, load_models
from kaldi_ev.kaldi.model_file import KaldiModel, read_any_gmm
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.model.probe import Probe
from kaldi_ev.options import JobOptions, SpaceOptions, TrainOptions, part
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.front_end import configs_of_training, given_configs
from kaldi_ev.pipeline.sampler import Sample, Sampler
from kaldi_ev.pipeline.simulating import with_environments
from kaldi_ev.spaces.build import SpeakerStats, TrainingModels, build
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.speakers.learning import learn_plda
from kaldi_ev.stats.passages import Passage
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.store.ev_file import save_eigenspace
from kaldi_ev.store.stats_file import StatsWriter, read_stats, stats_for
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.posterior_tables import read_alignment
from kaldi_ev.tables.specifiers import parse_rspecifier
from kaldi_ev.tables.table_reader import Table, listed_matrices
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress
from kaldi_ev.util.sampling import EvenSample
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingDirs:
    """An alignment directory with its models, from which statistics are accumulated and a space is fitted."""

    ali_dir: Path
    si_model: KaldiModel
    models: TrainingModels

    @staticmethod
    def load(lang: Path, ali_dir: Path, options: TrainOptions, phone_sets: Path | None = None) -> TrainingDirs:
        """Read the models of `ali_dir`, with the silence of `lang` and any sets of phones that `options` need."""
        silence = silence_phones(lang)
        si_model, sat_model = load_models(ali_dir)
        check_phones(lang, ali_dir)
        gmm, pdfs_of, pipeline = si_model.gmm, si_model.transitions.pdfs_of, FeaturePipeline.load(ali_dir)
        static_dim = None if pipeline.lda is not None else max(gmm.dim // (pipeline.delta_order + 1), 1)
        models = TrainingModels(gmm, sat_model.gmm, pdfs_of(silence), static_dim=static_dim)
        if present(path := ali_dir / "final.occs"):
            occupancy = read_object(path, read_vector)
            if len(occupancy) != gmm.num_pdfs or not np.isfinite(occupancy).all():
                raise KaldiEvError(f"{path}: not the occupancies of the {gmm.num_pdfs} pdfs of {si_model.name}")
            models = replace(models, occupancy=occupancy)
        if "phone" in options.segments:
            sets = read_phone_sets(phone_sets or require(lang, "phones/sets.int", "a lang directory"), lang)
            set_of_pdf = np.full(gmm.num_pdfs, len(sets))  # phones in no set make one more
            for number, phones in enumerate(sets):
                set_of_pdf[pdfs_of(phones)] = number
            models = replace(models, set_of_pdf=set_of_pdf)
        return TrainingDirs(ali_dir, si_model, models)

    def accumulate(
        self,
        data: DataDir,
        options: TrainOptions,
        tally: UtteranceTally,
        threads: int,
        job: int | None = None,
        features: str | None = None,
    ) -> Iterator[tuple[str, SpeakerStats]]:
        """Yield every speaker of `data` with their statistics, from the alignments and any transforms of `ali_dir`.

        `job`, from 1, says whose archives to search first. The rspecifier `features` stands in for those that the
        alignment directory implies.
        """
        accumulator, speakers = TrainingAccumulator(self.models, options), data.speakers()
        has_transforms = bool(numbered(self.ali_dir, "trans.JOB"))
        ali_files = job_files(self.ali_dir, "ali.JOB.gz")
        trans_files = job_files(self.ali_dir, "trans.JOB") if has_transforms else []
        if job:
            places = jobs_holding(ali_files, data.utt2spk, job - 1)
            ali_files, trans_files = (files and [files[n] for n in places] for files in (ali_files, trans_files))

        def summed(
            name: str, utterances: list[Utterance], transform: Array | None, sample: Sample
        ) -> tuple[str, SpeakerStats]:
            stats = accumulator(utterances, transform, name)
            passage = sample.passage if options.simulates else None
            return name, replace(stats, excerpts=sample.excerpts, probe=sample.probe, passage=passage)

        source = Table(features, read_matrix, wanted=data.utt2spk) if features else open_features(data, self.ali_dir)
        with (
            source as feats,
            Table(ali_files, read_alignment, not job, data.utt2spk) as alignments,
            Table(trans_files, read_matrix, not job, speakers) as transforms,
            listed_matrices(data.path / "feats.scp") as raw,
        ):
            speech = UtteranceReader(self.si_model, feats, alignments, tally).speakers(speakers)
            lacking: list[str] = []
            sampler = Sampler(data, raw, None if features else FeaturePipeline.load(self.ali_dir))
            work = (
                (name, utts, self._take_transform(transforms, name, lacking), sampler(utts)) for name, utts in speech
            )
            results = ordered_map(lambda item: summed(*item), work, threads)
            yield from progress(results, len(speakers), "speakers")
        accumulator.gains.report("the references' ")
        if has_transforms and lacking:
            log.warning(
                "%s has no transform for %d speakers, such as '%s'; theirs are estimated",
                *(transforms.name, len(lacking), lacking[0]),
            )
        tally.check(data.path)

    def write_stats(
        self,
        data: DataDir,
        options: TrainOptions,
        wspecifier: str,
        limits: JobOptions,
        job: int | None,
        feats: str | None,
    ) -> tuple[int, int]:
        """Write what `accumulate` yields as a table. Returns the utterances done, and the speakers who have speech."""
        if not feats:
            check_features(data, self.ali_dir, self.si_model.gmm)
        tally, with_speech = UtteranceTally(limits.max_skipped), 0
        with Outputs() as outputs:
            writer = StatsWriter(wspecifier, outputs)
            for name, stats in self.accumulate(data, options, tally, limits.num_threads, job, feats):
                writer.write(name, stats, self.si_model.gmm.fingerprint)
                with_speech += stats.si.total >= 1
        log.info("%s; %d speakers with speech", tally, with_speech)
        return tally.done, with_speech

    def read_stats(self, rspecifiers: Iterable[str]) -> Iterator[tuple[str, SpeakerStats]]:
        """Yield each speaker with their statistics, from tables that must be of this model."""
        with Table([parse_rspecifier(spec) for spec in rspecifiers], read_stats) as table:
            for name, stamped in progress(table, None, "speakers read"):
                yield name, stats_for(self.si_model.gmm, stamped, table.name, self.si_model.name)

    def _take_transform(self, transforms: Table[Array], speaker: str, lacking: list[str]) -> Array | None:
        """The speaker's fMLLR transform, checked. A speaker who has none is appended to `lacking`."""
        transform, dim = transforms.take(speaker), self.si_model.gmm.dim
        if transform is None:
            lacking.append(speaker)
        elif transform.shape != (dim, dim + 1) or not np.isfinite(transform).all():
            raise KaldiEvError(f"{transforms.name}, entry '{speaker}': not a finite {dim} x {dim + 1} transform")
        return transform

    def _reference_means(self, rspecifier: str) -> Iterator[tuple[str, Array]]:
        """Yield each speaker's Gaussian means from a table of the user's own reference models."""
        gmm, model_name = self.si_model.gmm, self.si_model.name
        with Table(rspecifier, read_any_gmm) as table:
            for name, own in table:
                if own.means.shape != gmm.means.shape or own.sizes.tolist() != gmm.sizes.tolist():
                    raise KaldiEvError(f"{table.name}, entry '{name}': its Gaussians are not those of {model_name}")
                yield name, own.means

    def write(
        self,
        ev_dir: Path,
        speakers: Iterable[tuple[str, SpeakerStats]],
        files: SpaceOptions,
        data: Path | None,
    ) -> Eigenspace:
        """Fit an eigenspace to `speakers` and return it. `ev_dir` gets a copy of the model, and final.ev.

        The directory `data` gives the labels for plots, and the options that its features were made with.
        """
        options, reference_models, configs = part(TrainOptions, files), files.reference_models, given_configs(files)
        sample = EvenSample[tuple[Excerpt, ...]](tuning.MOST_EXCERPTS, len)
        passages = EvenSample[Passage](tuning.MOST_PASSAGE_FRAMES, len)
        probe: Probe | None = None

        def sampled() -> Iterator[tuple[str, SpeakerStats]]:
            nonlocal probe
            for name, stats in speakers:
                probe = probe or stats.probe
                if stats.excerpts:
                    sample.add(stats.excerpts)
                if stats.passage:
                    passages.add(stats.passage)
                yield name, stats

        with Outputs() as outputs, contextlib.ExitStack() as stack:
            target = OutputFolder(ev_dir, outputs)
            copy_model_dir(self.ali_dir, target)
            _copy_labels(data, target)
            staged = target.stage("final.ev")
            scratch = next(folder for folder in (ev_dir, *ev_dir.absolute().parents) if folder.is_dir())
            eigenspace = build(
                self.models,
                sampled(),
                options,
                lambda: stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=scratch)),  # /tmp may be memory
                self._reference_means(reference_models) if reference_models else None,
            )
            width = probe.raw.shape[1] if probe else FeaturePipeline.load(self.ali_dir).raw_dim(self.si_model.gmm.dim)
            features = configs_of_training(configs, self.ali_dir, data, width)
            eigenspace = replace(eigenspace, probe=probe, features=features)
            if options.learn_speakers and sample.items:
                log.info("learning how a speaker's utterances vary")
                eigenspace = replace(eigenspace, plda=learn_plda(sample.items, VoiceprintMaker(eigenspace).voiceprints))
            if options.simulates:
                eigenspace = with_environments(eigenspace, passages.items, FeaturePipeline.load(self.ali_dir))
            save_eigenspace(ev_dir / "final.ev", staged, eigenspace)
        return eigenspace


def _copy_labels(data: Path | None, target: OutputFolder) -> None:
    """Copy spk2gender and spk2age from `data`.

    Labels serve only plots, so a bad file never stops training, and ours never displace somebody's own.
    """
    if data:
        require_folder(data, "a data directory")
    for name in SPEAKER_LABELS:
        if target.is_foreign(name):
            continue
        try:
            labels = read_pairs(data / name) if data and os.path.lexists(data / name) else None
        except KaldiEvError as error:
            log.warning("%s; plots will lack these labels", error)
            labels = None
        if labels is None:
            target.drop(name)
        else:
            target.put(name, encode_lines(labels.items()))
