#!/usr/bin/env python3
"""Word errors of unsupervised adaptation on a recipe's tri3, by the embedded decoder. Hypotheses go under results/.

Usage: egs/experiments/accuracy.py egs/<corpus>/s5 <part>...
  curve     adapt on a speaker's first utterances, and test on the second half
  children  a space from adults, tested on children (speechocean762)
  channel   a microphone unlike any in training
  methods   every method and space, on tri1
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from bench import CONFIG, TEST_SET, enter_recipe, run, subset
from decodes import BASIS_50, FMLLR
from hypotheses import Run
from threadpoolctl import threadpool_limits

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.evaluate.comparison import FRAMES_A_SECOND, default_amounts
from kaldi_ev.files.text import by_key, encode_lines, read_keyed
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, PlanOptions
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder, Transcripts
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all

SEARCH = {
    "an4": PlanOptions(acwt=1 / 14),
    "speechocean762": PlanOptions(acwt=0.0556, beam=11.0, max_active=2000, first_max_active=1000),
}
UNITS = ("utterance", "speaker")  # an utterance keeps its speaker's mean
PEERS = {"utterance": "basis", "speaker": "fmllr"}
SCRIPTS = {"fmllr": FMLLR, "basis": BASIS_50}
_CHAINS = "ev+map ev+smllr sev+smllr smllr+ev smllr+sev"
_TRAINING = "space=kernel space=mllr-a space=mllr-b space=mllr-c segments=feature reference=map fit=pca-corr fit=ml"
METHODS = f"si map smap mllr smllr fmllr ev robust-ev sev rsw {_CHAINS} auto".split()
METHODS += [f"ev--{option}" for option in _TRAINING.split()]
Speech = dict[str, list[Utterance]]


class Bench:
    """One system and one test set. It trains a space on `train`, and stores its decodes under the name of `part`."""

    def __init__(self, corpus: str, part: str, system: str = "tri3", data: str = "", train: str = "data/train") -> None:
        self.corpus, self.part, self.data = corpus, part, data or TEST_SET[corpus]
        self.folder, graph = f"exp/accuracy/{part}", f"exp/{system}/graph"
        run(f"[ -f {graph}/HCLG.fst ] || utils/mkgraph.sh data/lang exp/{system} {graph}")
        run(f"kaldi-ev train {train} data/lang exp/{system}_ali {self.folder}")
        options = replace(SEARCH[corpus], quick_first_pass=False)  # one unadapted first pass serves every method
        self.recogniser = EmbeddedDecoder.load(Path(self.folder), Path(graph), options)
        directory = DataDir.load(Path(self.data))
        self.text = directory.text() or {}
        self.speakers = dict(self.recogniser.speakers(directory, False, UtteranceTally()))

    @cached_property
    def guessed(self) -> Speech:
        """Each speaker's utterances, with the posteriors of the unadapted first pass."""
        return {name: self.recogniser.first_pass(utterances) for name, utterances in self.speakers.items()}

    def test(
        self, name: str, speech: Speech, voice: Callable[[str], Voice | Iterable[Voice]], seconds: float = 0.0
    ) -> None:
        """Recognise each entry of `speech` with the voice that `voice` gives for its key, and store the decode."""
        found: Transcripts = {}
        for key, utterances in speech.items():
            found |= self.recogniser.recognise(voice(key), utterances)
        command = f"egs/experiments/accuracy.py egs/{self.corpus}/s5 {self.part}"
        Run.scored(command, {key: self.text[key] for key in found}, found, seconds).save(
            self.corpus, f"{self.part}.{name}"
        )

    def ours(self, unit: str, method: str, name: str = "", inputs: MethodInputs | None = None) -> None:
        """Adapt to each `unit` of the test set by `method`, recognise it, and store the decode."""
        adaptation = Adaptation(
            (inputs or self.recogniser.inputs).with_options(method=method), PosteriorSource.FIRST_PASS
        )
        speech = _units(unit, self.guessed)
        self.test(
            f"{unit}.{name or method}",
            speech,
            lambda key: adaptation.voices(adaptation.adapt(speech[key]).voice, speech[key]),
        )

    def kaldis_voices(self, peer: str, speech: Speech) -> Callable[[str], Voice]:
        """Run Kaldi's script `peer` with each entry of `speech` as a speaker, and return a look-up of their voices.

        A voice is final.mdl with the script's transform. An entry keeps the mean of its real speaker.
        """
        data, out = Path(self.folder, "data"), f"exp/tri3/accuracy_{self.part}"
        feats, means, speaker = (read_keyed(f"{self.data}/{name}") for name in ("feats.scp", "cmvn.scp", "utt2spk"))
        owner = {utt.key: key for key, utterances in speech.items() for utt in utterances}
        tables = {
            "utt2spk": owner,
            "spk2utt": {key: " ".join(utt.key for utt in utterances) for key, utterances in speech.items()},
            "feats.scp": {key: feats[key] for key in owner},
            "cmvn.scp": {key: means[speaker[utt]] for utt, key in owner.items()},
        }
        run(f"rm -rf {data}; mkdir {data}")
        for name, table in tables.items():
            (data / name).write_bytes(encode_lines(by_key(table).items()))
        run(f"{SCRIPTS[peer]} --nj 1 {CONFIG[self.corpus]} --skip-scoring true exp/tri3/graph {data} {out}")
        transforms, target = read_all(f"ark:{out}/trans.1", read_matrix), self.recogniser.inputs.models.sat_model
        return lambda key: Voice(target, transform=transforms[key])

    def against_kaldi(self) -> None:
        """Store the decodes of Kaldi's method and of `auto`, per utterance and per speaker."""
        for unit in UNITS:
            speech = _units(unit, self.speakers)
            self.test(f"{unit}.{PEERS[unit]}", speech, self.kaldis_voices(PEERS[unit], speech))
            self.ours(unit, "auto")


def _units(unit: str, speakers: Speech) -> Speech:
    """The utterances grouped by `unit`: by speaker, or each alone."""
    return speakers if unit == "speaker" else {utt.key: [utt] for each in speakers.values() for utt in each}


def curve(corpus: str) -> None:
    """Adapt on 1, 2, 4, ... utterances of each speaker's first half, and test on the second half."""
    bench = Bench(corpus, "curve")
    recogniser, speakers = bench.recogniser, bench.speakers
    amounts = default_amounts({name: [utt.key for utt in each] for name, each in speakers.items()})
    pool = {name: recogniser.first_pass(each[: len(each) // 2]) for name, each in speakers.items()}
    held_out = {name: each[len(each) // 2 :] for name, each in speakers.items()}
    bench.test("unadapted", held_out, lambda _: Voice(recogniser.si_model.gmm))
    adaptation = Adaptation(recogniser.inputs, PosteriorSource.FIRST_PASS).for_other_speech
    for amount in amounts:
        given = {name: each[:amount] for name, each in pool.items()}
        seconds = sum(len(utt.feats) for each in given.values() for utt in each) / len(given) / FRAMES_A_SECOND
        ours = {name: adaptation.adapt(each).voice for name, each in given.items()}
        bench.test(f"auto.{amount}", held_out, ours.__getitem__, seconds)
        for peer in SCRIPTS:
            bench.test(f"{peer}.{amount}", held_out, bench.kaldis_voices(peer, given), seconds)


def children(corpus: str) -> None:
    """Test on the speakers under 13, with a space from the training speakers of 18 or more."""
    test = TEST_SET[corpus]
    adults = [name for name, age in read_keyed("data/train/spk2age").items() if int(age) >= 18]
    young = [name for name, age in read_keyed(f"{test}/spk2age").items() if int(age) < 13]
    data, train = subset(test, f"{test}_children", young), subset("data/train", "data/train_adults", adults)
    Bench(corpus, "children", data=data, train=train).against_kaldi()


def channel(corpus: str) -> None:
    """Test `fmllr` and `auto` on frames that went through one random affine map, which no eigenvoice describes."""
    bench = Bench(corpus, "channel")
    random, spread = np.random.default_rng(0), bench.recogniser.si_model.gmm.deviations.mean(axis=0)
    mix = np.eye(len(spread)) + random.normal(0, 0.07, (len(spread),) * 2) * spread / spread[:, None]
    shift = random.normal(0, 0.3, len(spread)) * spread
    for utterances in bench.speakers.values():
        utterances[:] = [replace(utt, feats=(utt.feats @ mix + shift).astype(np.float32)) for utt in utterances]
    for method in ("fmllr", "auto"):
        bench.ours("speaker", method)


def methods(corpus: str) -> None:
    """Test each of METHODS on tri1, per utterance and per speaker."""
    bench = Bench(corpus, "methods", "tri1")
    for name in METHODS:
        (method, _, option), inputs = name.partition("--"), None
        if option:
            run(f"kaldi-ev train --{option} data/train data/lang exp/tri1_ali {bench.folder}")
            _, inputs = load_ev_dir(Path(bench.folder), [method], AdaptOptions(), None)
        for unit in UNITS:
            bench.ours(unit, method, name, inputs)


PARTS = {each.__name__: each for each in (curve, children, channel, methods)}


def main(folder: str, *names: str) -> None:
    corpus = enter_recipe(folder)
    with threadpool_limits(1):
        for name in names:
            PARTS[name](corpus)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] and set(sys.argv[2:]) <= PARTS.keys() else sys.exit(__doc__)
