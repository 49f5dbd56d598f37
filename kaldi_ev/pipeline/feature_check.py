"""Stopping a run whose features would not be those that the model was trained on.

A model directory implies a pipeline, but the model may have been trained by an edited script, or have lost a file.
"""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.audio.extractor import FBANK, MFCC, Extractor, shown_options
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_options
from kaldi_ev.kaldi.data_dir import DataDir, DirFeatures
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.mfa_features import check_features_for
from kaldi_ev.model.gmm import MAX_FEATURE, Gmm
from kaldi_ev.model.misfit import misfit, thinned
from kaldi_ev.model.probe import CONTEXT, Probe
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.store.probes import read_probe
from kaldi_ev.tables.table_reader import listed_matrices
from kaldi_ev.util.sampling import evenly

log = logging.getLogger(__name__)
_CMVN_OPTIONS = {
    "--norm-means=false --norm-vars=false": (False, False),
    "--norm-means=true --norm-vars=false": (True, False),
    "--norm-means=true --norm-vars=true": (True, True),
}


def check_pipeline(model_dir: Path, gmm: Gmm, space: Path | None = None) -> bool:
    """Raise KaldiEvError if the pipeline of `model_dir` is not that of training.

    Returns whether that could be tested, which takes the probe of a final.ev: `space`, or else the directory's own.
    """
    pipeline, probe = FeaturePipeline.load(model_dir), _probe(space or model_dir / "final.ev", gmm)
    if not probe or pipeline.reach > CONTEXT:
        return False
    if probe.is_made_by(pipeline):
        return True
    remedy = _cmvn_remedy(pipeline, probe.is_made_by) or (
        "Its cmvn_opts, delta_opts, splice_opts and final.mat must say what training did. If they cannot, use the "
        "recipe's own scripts"
    )
    raise KaldiEvError(f"{model_dir} does not describe the features that its model was trained on. {remedy}")


def check_features(data: DataDir, model_dir: Path, si_model: Gmm, space: Path | None = None) -> None:
    """As `check_pipeline`; and raise KaldiEvError too if a sample of `data` gives features of another kind."""
    check_features_for(model_dir, data.path)
    _compare_options(data.path, space or model_dir / "final.ev")
    is_tested, pipeline = check_pipeline(model_dir, si_model, space), FeaturePipeline.load(model_dir)
    if fault := _sample_misfit(data, pipeline, si_model):
        remedy = "" if is_tested else _cmvn_remedy(pipeline, lambda other: _sample_misfit(data, other, si_model) == "")
        remedy = remedy or "Make the features and cmvn.scp with the same scripts and options as for training"
        raise KaldiEvError(f"the features of {data.name} do not fit the model in {model_dir}: {fault}. {remedy}")


def _compare_options(data: Path, space: Path) -> None:
    """Warn if the config files that Kaldi left in `data` have other options than final.ev has recorded."""
    with contextlib.suppress(KaldiEvError, AttributeError):
        for config in (path for path in (data / "conf" / MFCC, data / "conf" / FBANK) if path.is_file()):
            used, wanted = read_options(config), EvFile(space).features.get(config.name)
            if wanted is not None and used != wanted and not Extractor.are_alike(config.name, used, wanted):
                shown = shown_options(wanted)
                log.warning("%s has other options than the features of training, which had: %s", config, shown)


def _probe(path: Path, gmm: Gmm) -> Probe | None:
    """The probe of the final.ev at `path`. None unless that is a whole one, of this model, and has a probe."""
    with contextlib.suppress(KaldiEvError, KeyError, ValueError):
        file = EvFile(path)
        if file.fits(si_model=gmm) or file.fits(sat_model=gmm):
            return read_probe(file.arrays, gmm.dim)
    return None


def _cmvn_remedy(pipeline: FeaturePipeline, fits: Callable[[FeaturePipeline], bool]) -> str:
    """A sentence that gives the options of CMVN with which the pipeline `fits`. Empty if there are none."""
    for options, (means, variances) in _CMVN_OPTIONS.items():
        if fits(replace(pipeline, norm_means=means, norm_vars=variances)):
            return f"They fit with {options}: write that into {pipeline.folder / 'cmvn_opts'}"
    return ""


def _sample_misfit(data: DataDir, pipeline: FeaturePipeline, gmm: Gmm) -> str | None:
    """The `misfit` of a few of the data's utterances, or None if none is usable. Decoding reports such faults."""
    keys, sample = evenly(list(data.utt2spk), tuning.CHECKED_UTTERANCES), []
    with contextlib.suppress(KaldiEvError), listed_matrices(data.path / "feats.scp") as raw:
        table = DirFeatures(data, pipeline, raw)
        for feats in map(table.take, keys):
            if isinstance(feats, np.ndarray) and feats.shape[1] == gmm.dim and (np.abs(feats) < MAX_FEATURE).all():
                sample.append(thinned(feats))
    return misfit(gmm, np.concatenate(sample)) if sample else None
