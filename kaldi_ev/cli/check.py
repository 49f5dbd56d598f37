from __future__ import annotations

from pathlib import Path

from kaldi_ev.adaptation import Adaptation
from kaldi_ev.cli import options as opt
from kaldi_ev.decode import load_context
from kaldi_ev.io.graph import check_graph
from kaldi_ev.options import AdaptOptions


@opt.kaldi_command(opt.method, opt.option("graph", opt.PATH, None, "A graph directory."), opt.arguments("ev_dir"))
def command(ev_dir: Path, method: str, graph: Path | None) -> None:
    """Say nothing if EV_DIR, the method and the graph go together. The scripts run it before any job."""
    model, context = load_context(ev_dir, [method], AdaptOptions(method), graph)
    Adaptation(context)
    if graph:
        check_graph(graph, model)
