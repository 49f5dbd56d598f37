"""The last part of training: simulating the speakers elsewhere, where their features allow it."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.kaldi.features import FeaturePipeline, cmvn_stats
from kaldi_ev.simulation.fit_environments import fit_environments
from kaldi_ev.simulation.spectra import FeatureKind
from kaldi_ev.simulation.twins import Simulation
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.stats.passages import Passage

log = logging.getLogger(__name__)


def with_environments(eigenspace: Eigenspace, passages: Sequence[Passage], pipeline: FeaturePipeline) -> Eigenspace:
    """`eigenspace` with the environments that the `passages` teach; or as it is, after a line that says why."""
    if sum(map(len, passages)) < tuning.FEWEST_FRAMES_TO_SIMULATE:
        log.info("no speakers are simulated: the statistics hold under a minute of raw speech")
        return eigenspace
    kind = FeatureKind.of(np.concatenate([each.raw - each.raw.mean(axis=0) for each in passages]))
    if not kind:
        log.warning("no speakers are simulated: the raw features look like neither MFCCs nor log filter banks")
        return eigenspace
    if not (eigenspace.probe and eigenspace.probe.is_made_by(pipeline)):
        log.warning("no speakers are simulated: the model's directory does not say how its features were made")
        return eigenspace
    gmm = eigenspace.si.gmm
    speakers = Simulation(gmm, Passage.joined(passages), kind, lambda raw, heard: pipeline(raw, cmvn_stats(heard)))
    log.info("simulating %d speakers in other rooms, noises and bands, from %s", len(speakers), kind)
    environments = fit_environments(gmm, speakers, eigenspace.silence_pdfs)
    # Rounding the widening, and the prior, makes room in final.ev.
    return replace(eigenspace, environments=environments).rounded()
