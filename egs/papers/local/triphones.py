"""What the three triphone experiments share: speechocean762's dev set, with adaptation and test speech apart."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from claims import SI, Condition, Counts
from rescoring import read_lattices, rescore

from kaldi_ev import Adapter, Recogniser, Voice
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import PlanOptions
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder, aligned
from kaldi_ev.pipeline.search import BestPath
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.tables.posterior_tables import read_alignment
from kaldi_ev.tables.table_reader import read_all

PUBLISHED = "--precision=full --num-eigenvoices=50"  # where an experiment says nothing else
MODEL, SEARCH = Path("exp/delta"), PlanOptions("si", acwt=0.0556, beam=11.0, max_active=2000)
HALF = 10  # of a speaker's utterances
Speech = Sequence[Utterance]


class Setup(NamedTuple):
    """The `adapter` of a model directory, `folder`, and the `options` to adapt with."""

    folder: Path
    adapter: Adapter
    options: dict[str, Any]


class Bench:
    def __init__(self) -> None:
        self.recogniser = EmbeddedDecoder.load(MODEL, Path("exp/graph"), SEARCH)
        data, model = DataDir.load(Path("data/dev")), self.recogniser.si_model
        self.text, self.counts = data.text() or {}, Counts()
        self.speakers = dict(self.recogniser.speakers(data, False, UtteranceTally()))
        pdf_of = model.transitions.ids.pdf
        self.lattices = dict(read_lattices(MODEL / "lat.txt.gz", pdf_of))
        alignments = read_all("ark:exp/ali_dev/ali.1.gz", read_alignment)
        self.labelled: dict[str, dict[str, Utterance]] = {"supervised": {}, "unsupervised": {}}
        for name, utterances in self.speakers.items():
            self.counts.words[name] = sum(len(self.text[each.key]) for each in utterances)
            paths = self.paths(Voice(model.gmm), utterances)
            self.score(SI, name, utterances, paths)
            for each, path in zip(utterances, paths, strict=True):
                true = Posteriors.from_alignment(pdf_of[alignments[each.key].label]) if each.key in alignments else None
                self.labelled["supervised"][each.key] = replace(each, posteriors=true)
                self.labelled["unsupervised"][each.key] = aligned(each, path)
        frames = [len(each.feats) for utterances in self.speakers.values() for each in utterances]
        self.counts.facts["seconds"] = float(np.mean(frames)) / 100

    def inputs(self, space: str = "", stats: str = "", **options: Any) -> Setup:
        """The papers' maximum likelihood, in the space that the options `space` of est-space give, if any."""
        folder = MODEL
        if space:
            folder, table = Path("exp", "ev" + space.replace(" ", "")), Path("exp", "stats" + stats.replace(" ", ""))
            for result, command in (
                (table, f"acc-train {stats} data/train data/lang {MODEL} ark:{table}"),
                (folder / "final.ev", f"est-space {PUBLISHED} {space} data/lang {MODEL} {folder} ark:{table}"),
            ):
                if not result.exists():
                    subprocess.run(["kaldi-ev", *command.split()], check=True)
        return Setup(folder, Recogniser.load(folder, "exp/graph").system.adapter, {"prior": False} | options)

    def paths(self, voice: Voice, speech: Speech) -> list[BestPath]:
        return rescore(
            voice, [each.feats for each in speech], [self.lattices[each.key] for each in speech], SEARCH.acwt
        )

    def decoded(self, voice: Voice, speech: Speech) -> list[BestPath]:
        return [self.recogniser.best_path(voice, each) for each in speech]

    def score(self, condition: Condition, speaker: str, speech: Speech, paths: Sequence[BestPath]) -> None:
        found = {each.key: self.recogniser.words(path, each.key) for each, path in zip(speech, paths, strict=True)}
        self.counts.add(condition, speaker, Score.of({key: self.text[key] for key in found}, found).errors.sum())

    def splits(self, amount: int) -> Iterator[tuple[str, Speech, Speech]]:
        """Speaker, speech to adapt on, and speech to test. Each utterance is tested once, in a half or a quarter."""
        parts, random = 2 if amount <= HALF else 4, np.random.RandomState(0)
        for name, utterances in self.speakers.items():
            mixed = [utterances[n] for n in random.permutation(len(utterances))]
            for part in range(parts):
                yield name, [each for n, each in enumerate(mixed) if n % parts != part][:amount], mixed[part::parts]

    def batch(
        self,
        mode: str,
        method: str,
        setup: Setup,
        amounts: Sequence[int],
        recognise: Callable[[Voice, Speech], list[BestPath]] | None = None,
    ) -> None:
        for amount in amounts:
            for name, pool, test in self.splits(amount):
                labelled = (self.labelled[mode][each.key] for each in pool)
                pairs = [(each.feats, each.posteriors.label) for each in labelled if each.posteriors]
                feats, pdfs = zip(*pairs, strict=True) if pairs else (pool[0].feats[:0], [])
                voice = setup.adapter.adapt(feats, pdfs, first_pass=mode != "supervised", **setup.options)
                self.score((mode, method, amount), name, test, (recognise or self.paths)(voice, test))
            print(f"{mode}, {method}, {amount}: {self.counts.rate((mode, method, amount)):.2f}", file=sys.stderr)


def heading(counts: Counts) -> str:
    return f"{counts.baseline()}\nAn utterance averages {counts.facts['seconds']:.1f} s."
