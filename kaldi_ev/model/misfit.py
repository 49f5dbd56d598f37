"""Telling features of another kind than a model's from speech in other conditions, by their mean and covariance."""

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.util.arrays import Array


def thinned(feats: Array) -> Array:
    """A copy of as many evenly spread frames as `misfit` has use for."""
    return feats[:: len(feats) // tuning.MOST_CHECKED_FRAMES + 1].copy()


def misfit(gmm: Gmm, feats: Array) -> str:
    """How the frames `feats` (T, D) differ from any speech in the features of `gmm`. Empty if they do not.

    Too few frames, or constant ones, tell nothing and pass.
    """
    if len(feats) < tuning.FRAMES_FOR_A_SHAPE:
        return ""
    centre, whitening = gmm.centre_and_whitening
    white = thinned(feats) @ whitening.T
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(white.T)))
    typical = np.median(variances)
    if typical < tuning.CONSTANT_VARIANCE:
        return ""
    if variances[-1] > tuning.MOST_UNEVEN_VARIANCE * typical:
        return "their dimensions move together, as those of filter banks do"
    if typical > tuning.MOST_VARIANCE:
        return f"they vary {typical:.0f} times as much as the model's"
    if len(feats) < tuning.FRAMES_FOR_A_MEAN:
        return ""
    if typical < tuning.LEAST_VARIANCE:
        return f"they vary only 1/{1 / typical:.0f} as much as the model's"
    # A channel moves the mean as far as a missing CMVN does. But it neither survives CMVN, nor leaves a mean of 0.
    mean, model_mean = white.mean(axis=0), whitening @ centre
    if np.linalg.norm(mean - model_mean) > tuning.FAR_MEAN:
        if np.linalg.norm(mean) < tuning.ZERO_MEAN:
            return "their mean was removed, and that of the model's was not"
        if np.linalg.norm(model_mean) < tuning.ZERO_MEAN:
            return "the model's have their mean removed, and these do not"
    return ""
