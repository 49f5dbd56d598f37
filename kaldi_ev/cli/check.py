from __future__ import annotations

from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.cli import parsing as opt
from kaldi_ev.kaldi.graph import check_graph
from kaldi_ev.options import (
    AdaptOptions,
)
from kaldi_ev.pipeline.recogniser import load_method_inputs


@opt.kaldi_command(
    opt.options(AdaptOptions, "method"),
    opt.option("graph", None, Path, "A graph directory."),
    opt.model_folder("ev_dir"),
)
def command(ev_dir: Path, method: str, graph: Path | None) -> None:
    """Say nothing if EV_DIR, the method and the graph go together. The scripts run it before any job."""
    model, inputs = load_method_inputs(ev_dir, [method], AdaptOptions(method), graph)
    Adaptation(inputs)
    if graph:
        check_graph(graph, model)
