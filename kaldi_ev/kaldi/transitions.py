"""Kaldi's transition model: what each transition-id means."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ev.files import limits
from kaldi_ev.files.source import ByteSource
from kaldi_ev.tables.matrices import SIZED_INT, encode_integer, encode_vector, read_vector
from kaldi_ev.util.arrays import Array


class HmmState(NamedTuple):
    """A state of a phone's topology. One that emits nothing has the pdf-classes -1."""

    forward_class: int
    loop_class: int
    arcs: list[tuple[int, float]]  # destination, probability


class _Ids(NamedTuple):
    """Arrays that are indexed by transition-id. The unused id 0 comes first."""

    pdf: Array
    phone: Array
    state: Array  # within the phone's HMM
    row: Array  # in `tuples`


@dataclass(frozen=True)
class Transitions:
    """A model's HMM topologies, transition states and transition probabilities.

    `topology_of` gives each phone's index in `topologies`. `tuples` has a row of phone, HMM state, forward pdf and
    self-loop pdf for each transition state. `log_probs` is indexed by transition-id.
    """

    topologies: list[list[HmmState]]
    topology_of: dict[int, int]
    tuples: Array
    log_probs: Array

    @cached_property
    def ids(self) -> _Ids:
        """What each transition-id stands for."""
        rows = [(-1, 0, 0, -1)]
        for row, (phone, state, forward, loop) in enumerate(self.tuples.tolist()):
            for destination, _ in self.topologies[self.topology_of[phone]][state].arcs:
                rows.append((loop if destination == state else forward, phone, state, row))
        return _Ids(*np.array(rows, np.int32).T.copy())

    @property
    def num_ids(self) -> int:
        """The number of transition-ids, which run from 1."""
        return len(self.ids.pdf) - 1

    @property
    def num_pdfs(self) -> int:
        """The highest pdf-id that any transition uses, plus one."""
        return int(self.tuples[:, 2:].max()) + 1

    @property
    def phone_and_state_of_pdf(self) -> tuple[Array, Array]:
        """Two arrays (P,) that group the pdfs: by phone, and by HMM state of a phone.

        Phones that share any pdf count as one, under the least of their numbers. The states are numbered from 0 across
        the whole model.
        """
        pdf, phone, state = (each[1:] for each in self.ids[:3])
        group, before = np.arange(phone.max() + 1), np.zeros(0)
        phones, states = np.full((2, self.num_pdfs), max(phone.max(), state.max()), np.int64)
        while not np.array_equal(group, before):  # each takes the least label among those that it is tied to
            before = group.copy()
            np.minimum.at(phones, pdf, group[phone])
            np.minimum.at(group, phone, phones[pdf])
        np.minimum.at(states, pdf, state)
        return phones, np.unique(phones * (states.max() + 1) + states, return_inverse=True)[1]

    @property
    def silence_phones(self) -> list[int]:
        """The phones whose HMM can go back to an earlier state. Kaldi's topologies allow that to silence and noise."""
        goes_back = [
            any(destination < number for number, state in enumerate(hmm) for destination, _ in state.arcs)
            for hmm in self.topologies
        ]
        return [phone for phone, topology in self.topology_of.items() if goes_back[topology]]

    def has_same_states(self, other: Transitions) -> bool:
        """Whether both models have the same transition states, with the same pdfs."""
        return np.array_equal(self.tuples, other.tuples)

    def pdfs_of(self, phones: list[int]) -> Array:
        """The pdf-ids that any of the `phones` uses, even if other phones share them, sorted and each once."""
        return np.unique(self.ids.pdf[1:][np.isin(self.ids.phone[1:], phones)])

    def illegal_steps(self, path: Array) -> tuple[int, int]:
        """How many changes of state along the transition-ids `path` the HMMs forbid, and how many there are in all."""
        ids = self.ids
        at = np.flatnonzero(np.diff(ids.row[path]))
        before, after = path[at], path[at + 1]
        steps = np.stack([ids.phone[before], ids.state[before], ids.phone[after], ids.state[after]], axis=1)
        illegal = 0
        for phone, state, next_phone, next_state in steps.tolist():
            hmm = self.topologies[self.topology_of[phone]]
            reachable = [destination for destination, _ in hmm[state].arcs]
            onwards = phone == next_phone and next_state != state and next_state in reachable
            illegal += not (onwards or (next_state == 0 and len(hmm) - 1 in reachable))
        return illegal, len(at)


def read_transitions(source: ByteSource) -> Transitions:
    """Read a transition model, binary or text, whose opening token <TransitionModel> has been consumed."""
    source.expect("<Topology>")
    topologies, topology_of = (_binary_topology if source.binary else _text_topology)(source)
    kind = source.expect("<Triples>", "<Tuples>")
    width = 3 if kind == "<Triples>" else 4
    count = source.count("transition states") * width
    if source.binary:
        values = np.frombuffer(source.read(5 * count), SIZED_INT)["value"]
    else:
        values = np.array([source.integer() for _ in range(count)], np.int32)
    tuples = values.reshape(-1, width)[:, [0, 1, 2, width - 1]]
    source.expect(kind.replace("<", "</"))
    source.expect("<LogProbs>")
    log_probs = read_vector(source)
    source.expect("</LogProbs>")
    source.expect("</TransitionModel>")
    arcs = 0
    for phone, state, forward, loop in tuples.tolist():
        hmm = topologies[topology_of[phone]] if phone in topology_of else []
        if not 0 <= state < len(hmm) or min(forward, loop) < 0:
            source.fail(f"the transition model is damaged: phone {phone} has no state {state} with a pdf")
        arcs += len(hmm[state].arcs)
    if not arcs or len(log_probs) != arcs + 1:
        source.fail(f"the transition model is damaged: {len(log_probs) - 1} probabilities for {arcs} arcs")
    return Transitions(topologies, topology_of, tuples, log_probs)


def _arc(source: ByteSource) -> tuple[int, float]:
    destination, probability = source.integer(), source.real()
    if not abs(probability) < 1e30:
        source.fail(f"the topology is damaged: a transition has the probability {probability}")
    return destination, probability


def _packed_integers(source: ByteSource) -> list[int]:
    return np.frombuffer(source.read(4 * source.count("phones")), "<i4").tolist()


def _binary_topology(source: ByteSource) -> tuple[list[list[HmmState]], dict[int, int]]:
    """Read a binary topology: the HMMs, and each phone's index among them."""
    _packed_integers(source)  # the phones, which the next list implies
    index = _packed_integers(source)
    count = source.integer()
    two_classes = count == -1
    topologies = []
    for _ in range(source.within(source.integer() if two_classes else count, "topologies", limits.MAX_COUNT)):
        states = []
        for _ in range(source.count("HMM states")):
            forward = source.integer()
            loop = source.integer() if two_classes else forward
            states.append(HmmState(forward, loop, [_arc(source) for _ in range(source.count("arcs"))]))
        topologies.append(states)
    source.expect("</Topology>")
    return topologies, {phone: entry for phone, entry in enumerate(index) if 0 <= entry < len(topologies)}


def _text_topology(source: ByteSource) -> tuple[list[list[HmmState]], dict[int, int]]:
    """Read a text topology: the HMMs, and each phone's index among them."""
    topologies: list[list[HmmState]] = []
    topology_of = {}
    while source.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        source.expect("<ForPhones>")
        while (word := source.word()) != b"</ForPhones>":
            phone = source.within(source.parse_integer(word), "as a phone's number", limits.MAX_COUNT)
            topology_of[phone] = len(topologies)
        topologies.append([])
        while source.expect("<State>", "</TopologyEntry>") == "<State>":
            source.integer()
            topologies[-1].append(_text_state(source))
    return topologies, topology_of


def _text_state(source: ByteSource) -> HmmState:
    forward = loop = -1
    arcs = []
    tokens = ("<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>", "</State>")
    while (token := source.expect(*tokens)) != "</State>":
        if token == "<Transition>":
            arcs.append(_arc(source))
        elif token == "<SelfLoopPdfClass>":
            loop = source.integer()
        else:
            forward = loop = source.integer()
    return HmmState(forward, loop, arcs)


def encode_transitions(model: Transitions) -> bytes:
    """The transition model in Kaldi's binary form, without the binary mark."""
    two_classes = any(s.forward_class != s.loop_class for hmm in model.topologies for s in hmm)
    real = struct.Struct("<bd" if model.log_probs.dtype == np.float64 else "<bf")
    phones = sorted(model.topology_of)
    out = [b"<TransitionModel> <Topology> "]
    for values in (phones, [model.topology_of.get(phone, -1) for phone in range(phones[-1] + 1)]):
        out += [encode_integer(len(values)), np.array(values, "<i4").tobytes()]
    if two_classes:
        out.append(encode_integer(-1))
    out.append(encode_integer(len(model.topologies)))
    for hmm in model.topologies:
        out.append(encode_integer(len(hmm)))
        for state in hmm:
            classes = [state.forward_class, state.loop_class] if two_classes else [state.forward_class]
            out += map(encode_integer, [*classes, len(state.arcs)])
            out += [encode_integer(to) + real.pack(real.size - 1, chance) for to, chance in state.arcs]
    kind = b"Tuples> " if two_classes else b"Triples> "
    out += [b"</Topology> <" + kind, encode_integer(len(model.tuples))]
    out += map(encode_integer, model.tuples[:, : 4 if two_classes else 3].ravel().tolist())
    out += [b"</" + kind, b"<LogProbs> ", encode_vector(model.log_probs), b"</LogProbs> </TransitionModel> "]
    return b"".join(out)
