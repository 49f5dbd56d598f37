"""The limits of Kaldi's search in a decoding pass, and how decode_ev.sh narrows them."""

from __future__ import annotations

from typing import NamedTuple

from kaldi_ev.recipe.script_options import as_number

_FEWEST_STATES = 200  # no search is narrowed to fewer


class Narrowing(NamedTuple):
    """The shares that a cheaper search keeps of the beam and of the active states, and its own --min-active."""

    beam: float
    states: float
    min_active: int | None = None


ADAPTED_FIRST_PASS = Narrowing(1, 0.3)
# Kaldi's decoder widens its beam to keep --min-active states, which is 200. Only the last pass gains from that.
FAST_FIRST_PASS = Narrowing(0.7, 0.2, min_active=20)
FAST_PASS = Narrowing(0.8, 0.3)


class Search(NamedTuple):
    """The limits of a decoding pass, spelt as the user gave them."""

    beam: str
    max_active: str
    lattice_beam: str
    min_active: int | None = None

    @staticmethod
    def given(limits: tuple[str, ...]) -> Search:
        """The search with a script's three `limits`, in the order of the fields."""
        beam, max_active, lattice_beam = limits
        return Search(beam, max_active, lattice_beam)

    def narrowed(self, kept: Narrowing) -> Search:
        """A cheaper search, whose lattice beam shrinks by the square of the beam's share.

        The states are never cut to fewer than 200, and a limit that is already lower stays.
        """
        beam, states, lattice_beam = map(as_number, self._fields, (self.beam, self.max_active, self.lattice_beam))
        most = int(max(states * kept.states, min(states, _FEWEST_STATES)))
        least = kept.min_active and min(kept.min_active, most)
        return Search(f"{kept.beam * beam:g}", str(most), f"{kept.beam**2 * lattice_beam:g}", least)

    def __str__(self) -> str:
        """The flags for Kaldi's decoder."""
        flags = f"--beam={self.beam} --max-active={self.max_active} --lattice-beam={self.lattice_beam}"
        return f"{flags} --min-active={self.min_active}" if self.min_active else flags
