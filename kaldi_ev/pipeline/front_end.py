"""How a system's features are made from audio: what training records of that, and making them again."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

from kaldi_ev.audio.extractor import FBANK, MFCC, PITCH, PITCH_PROCESS, Configs, Extractor
from kaldi_ev.audio.sound import SoundReader
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import read_options
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.features import FeaturePipeline, cmvn_stats, unnormalised_as
from kaldi_ev.kaldi.mfa_features import feature_configs
from kaldi_ev.methods.method_inputs import AdaptableModels
from kaldi_ev.options import AudioOptions
from kaldi_ev.pipeline.feature_check import check_pipeline
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


class FrontEnd:
    """The way from audio to the features of the model directory `folder`. Any `options` override what it records."""

    def __init__(self, folder: Path, models: AdaptableModels, options: AudioOptions) -> None:
        self.folder, self.pipeline = folder, FeaturePipeline.load(folder)
        self.models, self._given = models, given_configs(options)
        self.probe = models.eigenspace.probe if models.eigenspace else None
        self.width = self.probe.raw.shape[1] if self.probe else self.pipeline.raw_dim(models.si_model.dim)

    @cached_property
    def configs(self) -> Configs:
        """The options of the raw features. They are empty if nothing says what they are."""
        recorded = (self.models.eigenspace and self.models.eigenspace.features) or _of_aligner(self.folder)
        return _overridden(recorded, self._given)

    @cached_property
    def extractor(self) -> Extractor:
        """What makes the raw features. Raises KaldiEvError if their options are unknown, or do not fit the model."""
        if not self.configs.keys() & {MFCC, FBANK}:
            raise KaldiEvError(
                f"{self.folder} does not record how its features are made from audio. Give the config file of "
                "training, as in --mfcc-config=conf/mfcc.conf"
            )
        check_pipeline(self.folder, self.models.si_model)
        return _fitting(self.configs, self.width, "the features' config" if self._given else self.folder / "final.ev")

    @cached_property
    def reader(self) -> SoundReader:
        """What reads audio at the model's rate."""
        return SoundReader(self.extractor.rate)

    def cmvn(self, raws: Iterable[Array]) -> Array:
        """The CMVN statistics of some raw features, which leave alone the dimensions that training did."""
        stats = sum(cmvn_stats(raw) for raw in raws)
        assert not isinstance(stats, int)
        return unnormalised_as(stats, self.probe.cmvn) if self.probe else stats


def given_configs(options: AudioOptions) -> Configs:
    """The contents of the config files that the user has named."""
    if options.mfcc_config and options.fbank_config:
        raise KaldiEvError("--mfcc-config and --fbank-config are for different models; give one")
    paths = {MFCC: options.mfcc_config, FBANK: options.fbank_config, PITCH: options.pitch_config}
    return {name: read_options(path) for name, path in paths.items() if path}


def configs_of_training(given: Configs, model_dir: Path, data: Path | None, width: int | None) -> Configs:
    """The options that made the training features, which have this `width`, or none if they cannot be told.

    They are those `given`, or an aligner's, or those that Kaldi left in the `data` directory, or the recipe's.
    """
    if given.keys() & {MFCC, FBANK}:
        return _fitting(given, width, "the features' config").configs
    for configs in _candidates(model_dir, data):
        with contextlib.suppress(KaldiEvError):
            return _fitting(_overridden(configs, given), width, "").configs
    log.info("no mfcc.conf or fbank.conf was found that fits these features, so audio will need --mfcc-config")
    return {}


def _candidates(model_dir: Path, data: Path | None) -> Iterator[Configs]:
    if configs := _of_aligner(model_dir):
        yield configs
    recipe = data.absolute().parent.parent / "conf" if data else Path("conf")
    if not recipe.is_dir():
        recipe = Path("conf")
    # Kaldi's scripts leave their config files in the data directory, all but that of the pitch's post-processing.
    is_recorded = data and any((data / "conf" / name).is_file() for name in (MFCC, FBANK, "plp.conf"))
    folder = data / "conf" if data and is_recorded else recipe
    with contextlib.suppress(KaldiEvError):
        pitches = [{PITCH: path} for path in (folder / PITCH, folder / "online_pitch.conf") if present(path)]
        process = {PITCH_PROCESS: recipe / PITCH_PROCESS} if present(recipe / PITCH_PROCESS) else {}
        for kind in (kind for kind in (MFCC, FBANK) if present(folder / kind)):
            for pitch in ({}, *pitches[:1], *(each | process for each in pitches[:1]), *pitches[1:]):
                yield {name: read_options(path) for name, path in ({kind: folder / kind} | pitch).items()}


def _of_aligner(model_dir: Path) -> Configs:
    settings = mfa.settings(model_dir)
    return feature_configs(settings) if settings else {}


def _overridden(configs: Configs, given: Configs) -> Configs:
    displaced = {MFCC: FBANK, FBANK: MFCC, PITCH: PITCH_PROCESS}
    return {name: each for name, each in configs.items() if name not in map(displaced.get, given)} | given


def _fitting(configs: Configs, width: int | None, name: object) -> Extractor:
    extractor = Extractor(configs, name)
    if width not in (None, extractor.dim):
        advice = "" if PITCH in configs else ". For a model with pitch, give --pitch-config too"
        raise KaldiEvError(f"{name} gives {extractor.dim} dimensions, and the model takes {width}{advice}")
    return extractor
