"""The limits of Kaldi's search in a decoding pass, and how decode_ev.sh narrows them."""

from __future__ import annotations

from typing import NamedTuple

from kaldi_ev.recipe.script_options import as_number


class Narrowing(NamedTuple):
    """The shares that a cheaper search keeps of the beam, the active states and the lattice beam.

    The states are never cut to fewer than `fewest_states`. `min_active` is the decoder's option, where we set it.
    """

    beam: float
    states: float
    lattice_beam: float
    fewest_states: int = 200
    min_active: int | None = None


ADAPTED_FIRST_PASS = Narrowing(1, 0.3, 1)
# Kaldi's decoder prunes nothing while it has under --min-active states, which is 200. A narrow search often has fewer.
FAST_FIRST_PASS = Narrowing(0.6, 0.15, 0.4, fewest_states=150, min_active=20)
FAST_PASS = Narrowing(0.8, 0.4, 0.45, min_active=20)


class Search(NamedTuple):
    """The limits of a decoding pass, spelt as the user gave them."""

    beam: str
    max_active: str
    lattice_beam: str
    min_active: int | None = None

    def narrowed(self, kept: Narrowing) -> Search:
        """A cheaper search. A limit on the states that is already below `kept.fewest_states` stays."""
        beam, states, lattice_beam = map(as_number, self._fields, (self.beam, self.max_active, self.lattice_beam))
        most = int(max(states * kept.states, min(states, kept.fewest_states)))
        least = kept.min_active and min(kept.min_active, most)
        return Search(f"{kept.beam * beam:g}", str(most), f"{kept.lattice_beam * lattice_beam:g}", least)

    def __str__(self) -> str:
        """The flags for Kaldi's decoder."""
        flags = f"--beam={self.beam} --max-active={self.max_active} --lattice-beam={self.lattice_beam}"
        return f"{flags} --min-active={self.min_active}" if self.min_active else flags
