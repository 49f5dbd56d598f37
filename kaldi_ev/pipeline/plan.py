"""The plan of a decode: its passes, and how each adapts and searches. Every decoder follows it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions, PlanOptions, part

_FEWEST_STATES = 200  # no search is narrowed to fewer
_FAST_FRAME_STEP = 4  # neighbouring frames say the same of the speaker


class Search(NamedTuple):
    """The limits of a search, by the names of Kaldi's decoder."""

    acwt: float
    beam: float
    max_active: int
    lattice_beam: float = 0.0
    min_active: int | None = None

    def narrowed(self, beam: float, states: float, min_active: int | None = None) -> Search:
        """A cheaper search, with these shares of the beam and of the active states."""
        most = int(max(self.max_active * states, min(self.max_active, _FEWEST_STATES)))
        least = min_active and min(min_active, most)
        return Search(self.acwt, beam * self.beam, most, beam**2 * self.lattice_beam, least)


@dataclass(frozen=True)
class Pass:
    """One pass over a speaker's speech: adapting by `options`, on posteriors from `source`, and then a `search`.

    A pass with no search rescores the lattices of the one before.
    """

    options: AdaptOptions
    source: PosteriorSource
    search: Search | None
    shortlist: bool
    incremental: bool = False
    frame_step: int = 1

    def adaptation(self, models: AdaptableModels, with_transform: bool = False) -> Adaptation:
        """The adaptation of this pass. With `with_transform`, each speaker also gets a feature transform."""
        inputs = MethodInputs(models, self.options)
        return Adaptation(inputs, self.source, with_transform=with_transform, ubm_step=self.frame_step)


class Plan(NamedTuple):
    """The passes of a decode. Each adapts on what the one before has found, and the earliest on the UBM."""

    first: Pass | None
    main: Pass
    last: Pass | None

    @staticmethod
    def of(options: PlanOptions, has_space: bool) -> Plan:
        """The plan that the method's `Schedule` and the user's `options` give."""
        adapting = replace(part(AdaptOptions, options), method=options.method_to_run)
        schedule = Chain.parse(adapting.method).schedule

        search = Search(options.acwt, options.beam, options.max_active, options.lattice_beam)
        if options.fast:
            search = search.narrowed(beam=0.8, states=0.3)
        source = PosteriorSource.UBM if options.one_pass else PosteriorSource.FIRST_PASS
        shortlist = options.fast if options.shortlist is None else options.shortlist  # it can prune the right path
        main = Pass(adapting, source, search, shortlist, options.incremental)

        # An incremental run's posteriors must not depend on later utterances.
        adapts_first = schedule.adapts_first_pass and options.quick_first_pass and not options.incremental
        first = None if options.one_pass else _first_pass(options, adapts_first, has_space)

        reestimates = options.reestimate
        if reestimates is None:
            reestimates = schedule.reestimates and not (options.fast or options.one_pass or options.incremental)
        last = replace(main, source=PosteriorSource.SECOND_PASS, search=None) if reestimates else None
        return Plan(first, main, last)

    def single_search(self) -> Plan:
        """The plan for speakers whose voices are known beforehand."""
        return Plan(None, replace(self.main, source=PosteriorSource.UBM), None)


def _first_pass(options: PlanOptions, adapts: bool, has_space: bool) -> Pass:
    search = Search(options.acwt, options.first_beam, options.first_max_active, options.first_lattice_beam)
    shortlist = options.shortlist is not False
    if not adapts:
        return Pass(AdaptOptions("si"), PosteriorSource.UBM, search, shortlist)
    if has_space and options.fast:
        # Kaldi's decoder widens its beam to keep 200 states. Only the main pass gains from that.
        search = search.narrowed(beam=0.7, states=0.2, min_active=20)
    elif has_space:
        search = search.narrowed(beam=1, states=0.3)
    adapting = AdaptOptions(num_iters=2, silence_weight=options.silence_weight, variance_blend=options.variance_blend)
    return Pass(adapting, PosteriorSource.UBM, search, shortlist, frame_step=_FAST_FRAME_STEP if options.fast else 1)
