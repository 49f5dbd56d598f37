#!/usr/bin/env python3
"""The word error rates of docs/results.md. All rows of a table are unsupervised and share one decoder.

Usage: tools/accuracy.py <work-dir> <corpus> <system,...> <part>... [every:N] [rows:REGEX]
  kaldi     auto against Kaldi's fMLLR and basis fMLLR (needs KALDI_ROOT)
  few       spaces from 20 training speakers, and from adults for children (needs KALDI_ROOT)
  channel   a microphone unlike any in training
  methods   every method and space, at full precision
  parts     auto with each of its parts taken out
  every:N   only every Nth test speaker
  rows:R    only the rows of `methods` that match R
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable
from contextlib import chdir, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from bench import TEST_SET, pairs, recipe, row, run, subset
from threadpoolctl import threadpool_limits

from kaldi_ev.adapt.batch import Adaptation
from kaldi_ev.asr.recogniser import Recogniser, Transcripts
from kaldi_ev.asr.scoring import Score
from kaldi_ev.io.data_dir import DataDir
from kaldi_ev.io.matrices import read_matrix
from kaldi_ev.io.tables import read_all
from kaldi_ev.io.utterances import Tally
from kaldi_ev.methods.method import Output, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, SearchOptions
from kaldi_ev.stats.posteriors import Utterance

SEARCH = {"an4": SearchOptions(acwt=1 / 14), "speechocean762": SearchOptions(0.0556, 11.0, 2000, 10.0, 1000)}
METHODS = "map smap mllr smllr fmllr ev robust-ev sev rsw ev+map ev+smllr sev+smllr smllr+ev smllr+sev auto"
SPACES = {
    "--space=kernel": ("ev", "robust-ev"),
    **dict.fromkeys([f"--space=mllr-{kind}" for kind in "abc"], ("ev",)),
    **dict.fromkeys(
        [f"--segments={kind}" for kind in ("mixture:3", "phone:3", "feature", "mixture:3,feature")], ("ev",)
    ),
    **dict.fromkeys(["--reference=map", "--reference=smap", "--fit=pca-corr", "--fit=ml"], ("ev",)),
}


class Bench:
    """One system and one test set, with the first pass made once."""

    def __init__(self, corpus: str, system: str, data: str) -> None:
        self.corpus, self.system, self.data = corpus, system, data
        self.recogniser = self.trained()
        directory = DataDir.load(Path(data))
        self.text = directory.text() or {}
        self.speakers = dict(self.recogniser.speakers(directory, False, Tally()))

    def trained(self, options: str = "", data: str = "data/train") -> Recogniser:
        folder = Path(f"exp/{self.system}_ev{options.replace(' ', '')}{data.removeprefix('data/train')}")
        if not (folder / "final.ev").exists():
            stats, system = f"{data}/{self.system}.stats", f"data/lang exp/{self.system}_ali"  # `train`, in two steps
            run(f"[ -f {stats} ] || kaldi-ev acc-train {data} {system} ark:{stats}", Path())
            run(f"kaldi-ev est-space {options} --data={data} {system} {folder} ark:{stats}", Path())
        return Recogniser.load(folder, Path(f"exp/{self.system}/graph"), ["auto"], AdaptOptions(), SEARCH[self.corpus])

    @cached_property
    def guessed(self) -> dict[str, list[Utterance]]:
        return {name: self.recogniser.first_pass(utterances) for name, utterances in self.speakers.items()}

    def score(
        self, per_utt: bool, voice: Callable[[str, list[Utterance]], Voice | Iterable[Voice]], guess: bool = False
    ) -> Score:
        units = self.guessed if guess else self.speakers
        if per_utt:
            units = {utt.key: [utt] for utterances in units.values() for utt in utterances}
        found: Transcripts = {}
        for name, utterances in units.items():
            found |= self.recogniser.recognise(voice(name, utterances), utterances)
        return Score.of(self.text, found)

    def ours(
        self,
        per_utt: bool,
        method: str = "auto",
        source: str = "first-pass",
        setup: Any = None,
        output: Output = Output.BOTH,
    ) -> Score:
        adaptation = Adaptation((setup or self.recogniser.setup).with_options(method=method), source, output)
        guess = source == "first-pass" and method != "si"
        return self.score(per_utt, lambda _, speech: adaptation.voices(adaptation.adapt(speech).voice, speech), guess)

    def kaldi(self, per_utt: bool) -> Score:
        """Basis fMLLR for utterances and fMLLR for speakers, at their defaults, from lattice posteriors."""
        exp, stem = f"exp/{self.system}", f"{self.data}/{self.system}"
        first = f"{exp}/final.alimdl" if Path(f"{exp}/final.alimdl").exists() else f"{exp}/final.mdl"
        post, basis = f"{exp}/dev.post.gz", f"{exp}/fmllr.basis"
        run(f"kaldi-ev feats {exp} {self.data} ark:{stem}.feats", Path())
        if not Path(post).exists():
            post, options = f"{stem}.post.gz", SEARCH[self.corpus]
            run(
                f"[ -f {post} ] || gmm-latgen-faster --acoustic-scale={options.acwt} --beam={options.first_beam} "
                f"--max-active={options.first_max_active} --lattice-beam=6 --allow-partial=true {first} "
                f"{exp}/graph/HCLG.fst ark:{stem}.feats ark:- | lattice-to-post --acoustic-scale={options.acwt} "
                f"ark:- ark:- | weight-silence-post 0.01 $(cat data/lang/phones/silence.csl) {first} ark:- ark:- "
                f"| gzip >{post}",
                Path(),
            )
        if per_utt and not Path(basis).exists():
            run(f"srcdir={exp}_ali steps/get_fmllr_basis.sh data/train data/lang {exp}_ali", Path())
            Path(f"{exp}_ali/fmllr.basis").rename(basis)
        estimate = f"gmm-est-basis-fmllr-gpost {exp}/final.mdl {basis}"
        if not per_utt:
            estimate = f"gmm-est-fmllr-gpost --spk2utt=ark:{self.data}/spk2utt {exp}/final.mdl"
        share = f"gmm-post-to-gpost {first} ark:{stem}.feats 'ark:gunzip -c {post} |' ark:-"
        run(f"{share} | {estimate} ark:{stem}.feats ark:- ark:{stem}.trans", Path())
        transforms, target = read_all(f"ark:{stem}.trans", read_matrix), self.recogniser.setup.models.final_model
        return self.score(per_utt, lambda name, _: Voice(target, transform=transforms.get(name)))


def show(name: str, scores: list[Score], against: list[Score] | None = None) -> list[Score]:
    """A row: each system's rate, the pooled errors, and against a baseline their ratio and the paired test."""
    pooled = [
        Score(*(np.concatenate([getattr(s, f) for s in side]) for f in ("words", "edits")))
        for side in (scores, against or scores)
    ]
    mine, theirs = (side.errors.sum() for side in pooled)
    test = [f"{mine / max(theirs, 1):.3f}", f"{pooled[0].p_value(pooled[1]):.3f}"] if against else ["", ""]
    row(name, *(f"{score.rate:.2f}" for score in scores), f"{mine}/{pooled[0].words.sum()}", *test)
    return scores


def against_kaldi(benches: list[Bench]) -> None:
    show("unadapted", [b.ours(False, "si") for b in benches])
    for per_utt in (True, False):
        unit = "per utterance" if per_utt else "per speaker"
        theirs = show(f"{unit}: Kaldi's {'basis ' * per_utt}fMLLR", [b.kaldi(per_utt) for b in benches])
        show(f"{unit}: auto", [b.ours(per_utt) for b in benches], theirs)
        show(f"{unit}: auto, one pass", [b.ours(per_utt, source="none") for b in benches], theirs)


def few(benches: list[Bench]) -> None:
    speakers = list(pairs(Path("data/train/spk2utt")))
    spread = [speakers[number * len(speakers) // 20] for number in range(20)]
    cases = {"20 training speakers": (subset(Path(), "data/train", "data/train_20", spread), benches)}
    if Path("data/train/spk2age").exists():
        adults = [name for name, age in pairs(Path("data/train/spk2age")).items() if int(age) >= 18]
        young = [name for name, age in pairs(Path(benches[0].data, "spk2age")).items() if int(age) < 13]
        children = subset(Path(), benches[0].data, f"{benches[0].data}_children", young)
        tests = [Bench(b.corpus, b.system, children) for b in benches]
        cases["adults, tested on children"] = subset(Path(), "data/train", "data/train_adults", adults), tests
    for name, (data, tests) in cases.items():
        for per_utt in (True, False):
            unit = f"{name}, per {'utterance' if per_utt else 'speaker'}"
            theirs = show(f"{unit}: Kaldi's {'basis ' * per_utt}fMLLR", [b.kaldi(per_utt) for b in tests])
            show(
                f"{unit}: auto",
                [b.ours(per_utt, setup=b.trained(data=data).setup) for b in tests],
                theirs,
            )


def channel(benches: list[Bench]) -> None:
    """Every frame goes through one random affine map, which no eigenvoice describes."""
    tests = [Bench(b.corpus, b.system, b.data) for b in benches]
    for test in tests:
        random, spread = np.random.default_rng(0), test.recogniser.model.gmm.deviations.mean(axis=0)
        mix = np.eye(len(spread)) + random.normal(0, 0.07, (len(spread),) * 2) * spread / spread[:, None]
        shift = random.normal(0, 0.3, len(spread)) * spread
        for utterances in test.speakers.values():
            utterances[:] = [replace(utt, feats=(utt.feats @ mix + shift).astype(np.float32)) for utt in utterances]
    theirs = show("per speaker: fmllr", [b.ours(False, "fmllr") for b in tests])
    for method in ("si", "ev", "auto"):
        show(f"per speaker: {method}", [b.ours(False, method) for b in tests], theirs)


def methods(benches: list[Bench], wanted: str = "") -> None:
    def both(name: str, method: str, options: str = "", prior: bool = True) -> None:
        if not re.search(wanted, name):
            return
        setups = [bench.trained(f"--precision=full {options}").setup.with_options(prior=prior) for bench in benches]
        units = (False,) if method == "si" else (True, False)
        scores = [b.ours(u, method, setup=c) for b, c in zip(benches, setups, strict=True) for u in units]
        row(name, *(f"{score.rate:.2f}" for score in scores))

    for method in ("si", *METHODS.split()):
        both(f"`{method}`", method)
    for method in ("ev", "robust-ev"):
        both(f"`{method}`, `--prior=false`", method, prior=False)
    for options, names in SPACES.items():
        for method in names:
            both(f"`{method}`, `{options}`", method, options)
    with patch.object(Voice, "likes", lambda voice, feats: voice._scorer(feats)):
        both("`ev`, `--space=kernel`, pre-image means", "ev", "--space=kernel")


def parts(benches: list[Bench]) -> None:
    def without(**changes: None) -> Callable[[Setup], dict[str, Any]]:
        def change(setup: Setup) -> dict[str, Any]:
            space: Any = setup.models.eigenspace
            si = replace(space.si, **{k: v for k, v in changes.items() if k == "widening"})
            space = replace(space, si=si, sat=replace(space.sat, **changes))
            return {"setup": Setup(replace(setup.models, eigenspace=space), setup.options)}

        return change

    for name, change, patched in (
        ("all of `auto`", without(), nullcontext()),
        ("no posteriors from the Gaussians alone", without(), patch("kaldi_ev.tuning.MOST_UBM_WEIGHT", 0.0)),
        ("a fixed prior of 1,000 frames", without(), patch("kaldi_ev.tuning.TRANSFORM_EASE_COUNT", 0.0)),
        ("no transform or second space", lambda _: {"output": Output.MEANS}, nullcontext()),
        ("no second space", without(space=None), nullcontext()),
        ("no blended variances", lambda setup: {"setup": setup.with_options(variance_blend=0)}, nullcontext()),
        ("no cross-validation", lambda setup: {"setup": setup.with_options(cross_validate=False)}, nullcontext()),
        ("no widened variances", without(widening=None), nullcontext()),
    ):
        with patched:
            sides = [[b.ours(u, **change(b.recogniser.setup)) for b in benches] for u in (True, False)]
        row(name, *(f"{np.mean([score.rate for score in side]):.2f}" for side in sides))


def main(work: str, corpus: str, systems: str, *names: str) -> None:
    table = {"kaldi": against_kaldi, **{f.__name__: f for f in (few, channel, parts)}}
    table["methods"] = partial(methods, wanted="|".join(name[5:] for name in names if name.startswith("rows:")))
    with chdir(recipe(corpus, Path(work))), threadpool_limits(1):
        data = TEST_SET[corpus]
        for every in (int(name[6:]) for name in names if name.startswith("every:")):
            data = subset(Path(), data, f"{data}{every}", list(pairs(Path(data, "spk2utt")))[::every])
        benches = [Bench(corpus, system, data) for system in systems.split(",")]
        for name in filter(table.__contains__, names):
            print(f"{corpus} {systems} {data}: {name}")
            table[name](benches)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[4:] else sys.exit(__doc__)
