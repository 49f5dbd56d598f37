#!/usr/bin/env python3
"""Word errors of unsupervised adaptation on a recipe's tri3, by the embedded decoder. Hypotheses go under results/.

Usage: egs/experiments/accuracy.py egs/<corpus>/s5 <part>...
  children  a space from adults, tested on children (speechocean762)
  channel   a microphone unlike any in training
  methods   every method and space, on tri1
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import kaldiio
import numpy as np
from bench import CONFIG, TEST_SET, enter_recipe, run, subset
from decodes import BASIS_50, FMLLR
from hypotheses import Run, Transcripts
from threadpoolctl import threadpool_limits

from kaldi_ev import Recogniser, System, Voice
from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_lists

SEARCH = {
    "an4": {"acwt": 1 / 14},
    "speechocean762": {"acwt": 0.0556, "beam": 11.0, "max_active": 2000, "first_max_active": 1000},
}
UNITS = ("utterance", "speaker")  # an utterance keeps its speaker's mean
PEERS = {"utterance": "basis", "speaker": "fmllr"}
SCRIPTS = {"fmllr": FMLLR, "basis": BASIS_50}
_CHAINS = "ev+map ev+smllr sev+smllr smllr+ev smllr+sev"
_TRAINING = "space=kernel space=mllr-a space=mllr-b space=mllr-c segments=feature reference=map fit=pca-corr fit=ml"
METHODS = f"si map smap mllr smllr fmllr ev robust-ev sev rsw {_CHAINS} auto".split()
METHODS += [f"ev--{option}" for option in _TRAINING.split()]
Speech = dict[str, dict[str, np.ndarray]]  # the features of some groups of utterances, by group and by key


class Bench:
    """One system and one test set. It trains a space on `train`, and stores its decodes under the name of `part`."""

    def __init__(self, corpus: str, part: str, system: str = "tri3", data: str = "", train: str = "data/train") -> None:
        self.corpus, self.part, self.data = corpus, part, data or TEST_SET[corpus]
        self.folder, self.graph = f"exp/accuracy/{part}", f"exp/{system}/graph"
        run(f"[ -f {self.graph}/HCLG.fst ] || utils/mkgraph.sh data/lang exp/{system} {self.graph}")
        self.adapter = System.train(train, "data/lang", f"exp/{system}_ali", self.folder).adapter
        run(f"kaldi-ev feats {self.folder} {self.data} ark:{self.folder}/feats.ark")
        feats, self.text = dict(kaldiio.load_ark(f"{self.folder}/feats.ark")), read_lists(f"{self.data}/text")
        speakers = read_lists(f"{self.data}/spk2utt").items()
        self.speakers = {name: {key: feats[key] for key in keys} for name, keys in speakers}

    def test(self, name: str, speech: Speech, method: str, voice: Callable[[str], Voice] | None = None) -> None:
        """Recognise each group of `speech` by `method`, or with the `voice` of its name, and store the decode."""
        options = SEARCH[self.corpus] | {"method": method, "quick_first_pass": False}  # the same for every method
        recogniser, found = Recogniser.load(self.folder, self.graph, **options), Transcripts()
        for group, feats in speech.items():
            found |= zip(feats, recogniser.decode(feats.values(), voice=voice and voice(group)), strict=True)
        command = f"egs/experiments/accuracy.py egs/{self.corpus}/s5 {self.part}"
        Run.scored(command, {key: self.text[key] for key in found}, found).save(self.corpus, f"{self.part}.{name}")

    def ours(self, unit: str, method: str, name: str = "") -> None:
        """Adapt to each `unit` of the test set by `method`, recognise it, and store the decode."""
        self.test(f"{unit}.{name or method}", _units(unit, self.speakers), method)

    def kaldis_voices(self, peer: str, speech: Speech) -> Callable[[str], Voice]:
        """Run Kaldi's script `peer` with each entry of `speech` as a speaker, and return a look-up of their voices.

        A voice is final.mdl with the script's transform. An entry keeps the mean of its real speaker.
        """
        data, out = Path(self.folder, "data"), f"exp/tri3/accuracy_{self.part}"
        feats, means, speaker = (read_keyed(f"{self.data}/{name}") for name in ("feats.scp", "cmvn.scp", "utt2spk"))
        owner = {utt: key for key, utterances in speech.items() for utt in utterances}
        tables = {
            "utt2spk": owner,
            "spk2utt": {key: " ".join(utterances) for key, utterances in speech.items()},
            "feats.scp": {key: feats[key] for key in owner},
            "cmvn.scp": {key: means[speaker[utt]] for utt, key in owner.items()},
        }
        run(f"rm -rf {data}; mkdir {data}")
        for name, table in tables.items():
            (data / name).write_bytes(encode_lines(by_key(table).items()))
        run(f"{SCRIPTS[peer]} --nj 1 {CONFIG[self.corpus]} --skip-scoring true exp/tri3/graph {data} {out}")
        transforms = dict(kaldiio.load_ark(f"{out}/trans.1"))
        return lambda key: Voice(self.adapter.sat_gmm, transform=transforms[key])

    def against_kaldi(self) -> None:
        """Store the decodes of Kaldi's method and of `auto`, per utterance and per speaker."""
        for unit in UNITS:
            speech = _units(unit, self.speakers)
            self.test(f"{unit}.{PEERS[unit]}", speech, "si", self.kaldis_voices(PEERS[unit], speech))
            self.ours(unit, "auto")


def _units(unit: str, speakers: Speech) -> Speech:
    """The utterances grouped by `unit`: by speaker, or each alone."""
    alone = {key: {key: feats} for each in speakers.values() for key, feats in each.items()}
    return speakers if unit == "speaker" else alone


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
    random, spread = np.random.default_rng(0), np.sqrt(bench.adapter.gmm.variances).mean(axis=0)
    mix = np.eye(len(spread)) + random.normal(0, 0.07, (len(spread),) * 2) * spread / spread[:, None]
    shift = random.normal(0, 0.3, len(spread)) * spread
    for utterances in bench.speakers.values():
        utterances |= {key: feats @ mix + shift for key, feats in utterances.items()}
    for method in ("fmllr", "auto"):
        bench.ours("speaker", method)


def methods(corpus: str) -> None:
    """Test each of METHODS on tri1, per utterance and per speaker."""
    bench = Bench(corpus, "methods", "tri1")
    for name in METHODS:
        method, _, option = name.partition("--")
        if option:
            System.train("data/train", "data/lang", "exp/tri1_ali", bench.folder, **dict([option.split("=")]))
        for unit in UNITS:
            bench.ours(unit, method, name)


PARTS = {each.__name__: each for each in (children, channel, methods)}


def main(folder: str, *names: str) -> None:
    corpus = enter_recipe(folder)
    with threadpool_limits(1):
        for name in names:
            PARTS[name](corpus)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] and set(sys.argv[2:]) <= PARTS.keys() else sys.exit(__doc__)
