"""Reading and writing the files of results/ that hold a decode: its command, hypotheses and counts of errors."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bench import RESULTS, run

from kaldi_ev.evaluate.scoring import Score

Transcripts = dict[str, list[str]]


def _speaker(key: str) -> str:
    """An utterance's speaker, with whose name its key starts in all our corpora."""
    return key.split("-")[0]


@dataclass(frozen=True)
class Run:
    """One decode of a test set: its command, its hypotheses and their score.

    A line of its file has the key, the reference's length, insertions, deletions, substitutions, and the words.
    """

    command: str
    hypotheses: Transcripts
    score: Score
    seconds: float = 0.0  # of CPU, if it was timed; in enrolment, of a speaker's enrolled speech
    lm_weight: int = 0  # the best one, if several were tried

    @staticmethod
    def scored(
        command: str, references: Transcripts, hypotheses: Transcripts, seconds: float = 0.0, lm_weight: int = 0
    ) -> Run:
        """Score `hypotheses` against `references`. A missing hypothesis counts as empty."""
        found = {key: hypotheses.get(key, []) for key in references}
        score = Score.of(references, found, {key: _speaker(key) for key in found})
        return Run(command, found, score, seconds, lm_weight)

    @staticmethod
    def path(corpus: str, name: str) -> Path:
        """The file under results/ that holds the decode `name` of `corpus`."""
        return RESULTS / corpus / f"{name}.txt"

    @staticmethod
    def load(corpus: str, name: str) -> Run:
        """Read a stored decode."""
        head, *lines = Run.path(corpus, name).read_text().splitlines()
        facts = re.fullmatch(r"# (.*?)(?: # (\S+) s)?(?: # LM weight (\d+))?", head)
        assert facts is not None
        command, seconds, lm_weight = facts.groups("0")
        rows = [line.split() for line in lines]
        counts = np.array([row[1:5] for row in rows], int)
        score = Score(counts[:, 0], counts[:, 1:], np.array([_speaker(row[0]) for row in rows]))
        return Run(command, {row[0]: row[5:] for row in rows}, score, float(seconds), int(lm_weight))

    def save(self, corpus: str, name: str) -> None:
        """Store the decode, and print its score."""
        rows = zip(self.hypotheses.items(), self.score.words, self.score.edits, strict=True)
        lines = [" ".join([key, *map(str, (length, *edits)), *words]) for (key, words), length, edits in rows]
        head = f"# {self.command}" + f" # {self.seconds:.1f} s" * bool(self.seconds)
        head += f" # LM weight {self.lm_weight}" * bool(self.lm_weight)
        (RESULTS / corpus).mkdir(parents=True, exist_ok=True)
        Run.path(corpus, name).write_text("\n".join([head, *lines, ""]))
        print(f"{corpus} {name}: {self.score}", flush=True)


def at_best_weight(command: str, decode_dir: str, graph: str, references: Transcripts, weights: Iterable[int]) -> Run:
    """The best paths of a directory's lattices, at the first of the LM `weights` that gives the fewest errors."""
    runs = []
    with tempfile.NamedTemporaryFile() as lattices:
        run(f"gunzip -c {decode_dir}/lat.*.gz >{lattices.name}")
        for weight in weights:
            paths = f"lattice-best-path --lm-scale={weight} ark:{lattices.name} ark,t:-"
            found: Transcripts = {}
            for line in run(f"{paths} | utils/int2sym.pl -f 2- {graph}/words.txt").output.splitlines():
                key, *words = line.split()
                found[key] = words
            runs.append(Run.scored(command, references, found, lm_weight=weight))
    return min(runs, key=lambda each: each.score.rate)
