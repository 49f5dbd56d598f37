"""Where a speaker's posteriors come from."""

from enum import Enum


class PosteriorSource(Enum):
    """Where the posteriors that come with the utterances are from, which says how far to trust them."""

    TRANSCRIPT = "an alignment or a lattice of the right transcript"
    FIRST_PASS = "a decoder's guesses"
    SECOND_PASS = "a decoder's guesses with a model that was adapted already"
    UNDECLARED = "a first pass if some frame has several states, and otherwise the transcript"
    UBM = "none are given: they come from all the model's Gaussians, used as a UBM"
