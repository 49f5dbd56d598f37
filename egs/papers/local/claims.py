"""Errors by condition and speaker, and the tables and verdicts made from them."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

Condition = tuple[object, ...]
Published = tuple[float, float] | str  # the two error rates that a paper compares, or its words if it gives none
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
        size = f"The test has {len(self.words)} speakers and {self.words.total():,} words."
        return f"{size} Unadapted, the error rate is {self.rate(SI):.2f}%, with an interval of {low:.2f} to {high:.2f}."

    def grid(self, mode: str, methods: Iterable[str], amounts: Mapping[int, str]) -> str:
        """The error rates in one mode: a row for each method, and a column for each amount that was measured.

        `amounts` maps each amount of speech to its heading.
        """
        methods = list(methods)
        columns = [amount for amount in amounts if _key((mode, methods[0], amount)) in self.errors]
        rows = [[method, *(f"{self.rate((mode, method, amount)):.2f}" for amount in columns)] for method in methods]
        return table([f"Method, {mode}", *(amounts[amount] for amount in columns)], rows)

    def claim(
        self, text: str, paper: Published, ones: Sequence[Condition], others: Sequence[Condition], within: float = 0
    ) -> list[str]:
        """The row for the claim that `ones` have fewer errors than `others`; or differ by less than `within`."""
        low, high = self.interval(ones, others)
        holds, fails = (
            (-within < low and high < within, low > within or high < -within) if within else (high < 0, low > 0)
        )
        verdict = "holds" if holds else "does not hold" if fails else "cannot tell"
        theirs = paper if isinstance(paper, str) else f"{paper[0] - paper[1]:+.1f}"
        return [text, theirs, f"{self.rate(*ones) - self.rate(*others):+.2f}", f"{low:+.2f} to {high:+.2f}", verdict]


def counted(amounts: Iterable[int], unit: str) -> dict[int, str]:
    """The headings of a grid whose amounts are so many of `unit`, such as a letter."""
    return {amount: f"{amount} {unit}{'s' * (amount != 1)}" for amount in amounts}


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def verdicts(*claims: list[str]) -> str:
    return table(["Claim", "Difference in the paper", "Difference here", "95% interval here", "Verdict"], claims)
