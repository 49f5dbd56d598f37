"""Real speech, with the embedded decoder."""

import pytest
from helpers import errors_in


def errors(cli, tmp_path, *options, system="tri1"):
    return errors_in(cli.ok("decode", *options, f"exp/{system}_ev", f"exp/{system}/graph", "data/test", tmp_path).out)


@pytest.mark.parametrize(("system", "method", "most"), [("tri1", "ev", 0.87), ("tri3", "auto", 0.8)])
def test_one_utterance_is_enough(cli, an4, tmp_path, system, method, most):
    adapted = errors(cli, tmp_path, f"--method={method}", "--per-utt=true", system=system)
    assert adapted <= most * errors(cli, tmp_path, "--method=si", system=system)


def test_graph_of_another_system_is_refused(cli, an4, tmp_path):
    cli.fails("decode", "exp/tri1_ev", "exp/tri2/graph", "data/test", tmp_path, saying="was not made for")
