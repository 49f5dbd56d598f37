"""Small systems with planted speakers."""

from dataclasses import dataclass

import numpy as np

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, TrainOptions
from kaldi_ev.spaces.build import TrainingModels, build
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.posteriors import Posteriors, Utterance

NO_SILENCE = np.zeros(0, int)


@dataclass
class World:
    """Speakers are `directions` (G, D, 3) times three hidden weights, in standard deviations of `gmm`."""

    gmm: Gmm
    sat_model: Gmm
    silence: np.ndarray
    directions: np.ndarray
    training: list

    def speak(self, offsets, frames=3000, seed=0, among=None):
        random = np.random.default_rng(seed)
        gaussians = random.choice(self.gmm.num_gaussians if among is None else among, frames)
        feats = self.gmm.moved(offsets + 0 * self.gmm.means)[gaussians]
        feats = feats + self.gmm.deviations[gaussians] * random.normal(size=feats.shape)
        return Utterance("u", feats.astype(np.float32), Posteriors.from_alignment(self.gmm.pdf_of[gaussians]))

    def speaker(self, seed=1):
        return self.directions @ np.random.default_rng(seed).normal(size=3)

    @property
    def system(self):
        sets = np.arange(self.gmm.num_pdfs) % 5
        return TrainingModels(self.gmm, self.sat_model, self.silence, set_of_pdf=sets, static_dim=2)

    def space(self, **options):
        return build(self.system, self.training, TrainOptions(**{"precision": "full", **options}))

    def inputs(self, space=None, **options):
        return MethodInputs(AdaptableModels(self.gmm, self.sat_model, space, self.silence), AdaptOptions(**options))

    def adapt(self, utterance, space=None, output=VoiceForm.BOTH, posteriors=PosteriorSource.TRANSCRIPT, **options):
        return Adaptation(self.inputs(space, **options), posteriors, output).adapt([utterance]).voice

    def stats(self, *utterances, kernel=None):
        extra = ExtraStats(self.sat_model, kernel and kernel.terms)
        return StatsAccumulator(self.gmm, self.inputs().pdf_weights, utterances).accumulate(Voice(self.gmm), extra)[0]


def plant(pdfs=30, speakers=24):
    """Every speaker is an affine map of the means, which any method can recover."""
    random = np.random.default_rng(7)
    sizes = random.integers(1, 4, pdfs)
    means = random.normal(0, 4, (sizes.sum(), 4))
    gmm = Gmm(np.repeat(1 / sizes, sizes), means, random.uniform(0.5, 2, means.shape), sizes)
    regressions = random.normal(0, 0.03, (3, 4, 5)) * [1, 1, 1, 1, 5]
    directions = np.einsum("hde,ge->gdh", regressions, np.c_[means, np.ones(len(means))]) / gmm.deviations[..., None]
    world = World(gmm, gmm, NO_SILENCE, directions, [])
    accumulate = TrainingAccumulator(world.system, TrainOptions())
    for number in range(speakers):
        utterance = world.speak(world.speaker(100 + number), 6000, number)
        world.training.append((f"s{number:02}", accumulate([utterance])))
    return world


def plant_rough(pdfs=24, speakers=14):
    """A SAT system with silence, whose speakers move each Gaussian its own way and leave some pdfs unsaid."""
    random = np.random.default_rng(11)
    sizes = random.integers(1, 4, pdfs)
    weights = np.concatenate([random.dirichlet(np.full(size, 9)) for size in sizes])
    means, variances = random.normal(0, 4, (len(weights), 3)), random.uniform(0.5, 2, (len(weights), 3))
    gmm, final = Gmm(weights, means, variances, sizes), Gmm(weights, 0.9 * means + 0.3, 0.7 * variances, sizes)
    world = World(gmm, final, np.array([0, 5]), random.normal(0, 0.3, (*means.shape, 3)), [])
    accumulate = TrainingAccumulator(world.system, TrainOptions())
    for number in range(speakers):
        said = np.flatnonzero((gmm.pdf_of + number) % 7)
        utterance = world.speak(world.speaker(100 + number) + 0.1, 3000, number, said)
        world.training.append((f"s{number:02}", accumulate([utterance])))
    return world


def distance(voice, offsets):
    """How far the voice is from the planted offsets, as a share of their size."""
    return np.linalg.norm(voice.offsets() - offsets) / np.linalg.norm(offsets)
