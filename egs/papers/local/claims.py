"""Errors by condition and speaker, and the tables and verdicts made from them."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

Condition = tuple[object, ...]
SI: Condition = ("unadapted",)
_DRAWS = 10_000


def _key(condition: Condition) -> str:
    return " / ".join(map(str, condition))


@dataclass
class Counts:
    """Every condition is tested on the same words. `facts` are other measures, such as seconds of speech."""

    words: Counter[str] = field(default_factory=Counter)
    errors: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    facts: dict[str, float] = field(default_factory=dict)

    def add(self, condition: Condition, speaker: str, errors: int) -> None:
        self.errors[_key(condition)][speaker] += int(errors)

    def save(self, path: Path) -> None:
        rows = {"speakers": list(self.words), "words": list(self.words.values()), "facts": self.facts}
        rows |= {key: [errors[speaker] for speaker in self.words] for key, errors in self.errors.items()}
        lines = (f"{json.dumps(key)}: {json.dumps(row, separators=(',', ':'))}" for key, row in rows.items())
        path.with_suffix(".part").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        path.with_suffix(".part").replace(path)

    @staticmethod
    def load(path: Path) -> Counts:
        rows = json.loads(path.read_text())
        speakers, facts = rows.pop("speakers"), rows.pop("facts")
        tables = {key: Counter(dict(zip(speakers, row, strict=True))) for key, row in rows.items()}
        return Counts(tables.pop("words"), tables, facts)

    def _errors(self, conditions: Sequence[Condition]) -> np.ndarray:
        return np.mean([[self.errors[_key(each)][speaker] for speaker in self.words] for each in conditions], axis=0)

    def rate(self, *conditions: Condition) -> float:
        """Word errors in percent, averaged over the conditions."""
        return 100 * float(self._errors(conditions).sum()) / self.words.total()

    def interval(self, ones: Sequence[Condition], others: Sequence[Condition] = ()) -> tuple[float, float]:
        """The 95% interval of the first rate less the second, from resampling speakers."""
        errors = self._errors(ones) - (self._errors(others) if others else 0)
        draws = np.random.RandomState(0).randint(len(errors), size=(_DRAWS, len(errors)))  # its stream never changes
        rates = 100 * errors[draws].sum(axis=1) / np.array(list(self.words.values()))[draws].sum(axis=1)
        low, high = np.percentile(rates, [2.5, 97.5])
        return float(low), float(high)

    def baseline(self) -> str:
        low, high = self.interval([SI])
        size = f"{len(self.words)} speakers, {self.words.total():,} words"
        return f"{size}. Unadapted: {self.rate(SI):.2f} ({low:.2f} to {high:.2f})."

    def grid(self, modes: Sequence[str], methods: Iterable[str], amounts: Sequence[int], unit: str) -> str:
        """A row a method, and a column for each amount that was measured in each mode."""
        methods = list(methods)
        columns = [(mode, n) for mode in modes for n in amounts if _key((mode, methods[0], n)) in self.errors]
        head = [f"{mode.capitalize()}, {n}" if n == amounts[0] else str(n) for mode, n in columns]
        rows = [[method, *(f"{self.rate((mode, method, n)):.2f}" for mode, n in columns)] for method in methods]
        return table([unit, *head], rows)

    def claim(
        self, text: str, paper: str, ones: Sequence[Condition], others: Sequence[Condition], within: float = 0
    ) -> list[str]:
        """That `ones` have fewer errors than `others`; or, with `within`, that they differ by less than that."""
        low, high = self.interval(ones, others)
        holds, fails = (
            (-within < low and high < within, low > within or high < -within) if within else (high < 0, low > 0)
        )
        verdict = "holds" if holds else "does not hold" if fails else "cannot tell"
        ours = f"{self.rate(*ones):.2f} against {self.rate(*others):.2f}"
        return [text, paper, ours, f"{low:+.2f} to {high:+.2f}", verdict]


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def verdicts(*claims: list[str]) -> str:
    return table(["Claim", "The paper", "Here", "Interval of the difference", "Verdict"], claims)
