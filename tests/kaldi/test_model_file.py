"""Model files read as Kaldi means them, and are written back the same."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import source_of
from hypothesis import given
from hypothesis import strategies as st

from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi.model_file import Mixtures, encode_mixtures, encode_model, load_model, read_mixtures, read_model
from kaldi_ev.kaldi.transitions import read_transitions
from kaldi_ev.tables import matrices as m
from kaldi_ev.tables.table_reader import read_all


def parts_of(data):
    """The transitions and the Gaussians of a model file, as they are stored."""
    source = source_of(data)
    source.expect("<TransitionModel>")
    return read_transitions(source), read_mixtures(source)


@pytest.mark.parametrize("name", ["inputs/tuples.mdl", "inputs/third-party.mdl", "an4/exp/tri3/final.mdl"])
def test_binary_model_is_written_back_the_same(shared, name):
    data = (shared / name).read_bytes()
    assert encode_model(*parts_of(data)) == data


@pytest.mark.parametrize("name", ["tuples.mdl", "tuples.text.mdl"])
def test_tuples(inputs, name):
    expected = list(map(int, read_lists(inputs / "tuples.pdfs.txt")["a"]))
    assert load_model(inputs / name).transitions.ids.pdf[1:7].tolist() == expected


def test_transition_ids(golden, tri1):
    ids = load_model(tri1).transitions.ids
    alignments = read_all(f"ark:{golden}/ali.ark", m.read_integers)
    for name, table in (("pdf", ids.pdf), ("phone", ids.phone)):
        expected = read_all(f"ark:{golden}/ali.{name}.txt", m.read_integers)
        assert list(alignments) == list(expected)
        for key, alignment in alignments.items():
            np.testing.assert_array_equal(table[alignment], expected[key])


def test_third_party_model(cli, inputs):
    ours = [line.split()[-1] for line in cli.ok("info", inputs / "third-party.mdl").out.splitlines()]
    assert ours == [line.split()[-1] for line in (inputs / "third-party.info.txt").read_text().splitlines()]


def test_text_and_double_models_are_the_float_model(shared, golden):
    model = load_model(shared / "an4/exp/mono/final.mdl")
    mixtures = parts_of((shared / "an4/exp/mono/final.mdl").read_bytes())[1]
    wide = {key: value.astype(np.float64) for key, value in vars(mixtures).items() if key != "sizes"}
    transitions = replace(model.transitions, log_probs=model.transitions.log_probs.astype(np.float64))
    data = encode_model(transitions, Mixtures(mixtures.sizes, **wide))
    double = read_model(source_of(data))
    assert b"DM " in data and encode_model(*parts_of(data)) == data
    for other in (
        double,
        load_model(golden / "mono.text.mdl"),
        load_model(f"gzip <{golden}/mono.text.mdl |"),
    ):
        assert other.gmm.matches(model.gmm.fingerprint)
        np.testing.assert_allclose(other.gmm.means, model.gmm.means, rtol=1e-5, atol=1e-6)
        assert (other.transitions.ids.pdf == model.transitions.ids.pdf).all()


@given(st.booleans())
def test_gmm_entries_round_trip(world, binary):
    data = b"\0B" * binary + b"".join(encode_mixtures(Mixtures.of(world.gmm), binary))
    np.testing.assert_allclose(read_mixtures(source_of(data)).gmm().means, world.gmm.means, rtol=1e-6)
