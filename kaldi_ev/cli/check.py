"""`kaldi-ev check`: test that a model directory, a method and a graph go together."""

from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.kaldi.graph import check_graph
from kaldi_ev.options import AdaptOptions
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.options(AdaptOptions, "method"),
    opt.option("graph", None, Path, "Also check that the graph in this directory fits the model."),
    opt.model_folder("ev_dir"),
)
def command(ev_dir: Path, method: str, graph: Path | None) -> None:
    """Check that the model in EV_DIR, its final.ev, the method and the graph go together.

    If they do, nothing is printed. If they do not, the command fails with the reason.

    The check of the graph is a quick one, so decoding may still refuse the graph. It reads neither words.txt, nor the
    arcs of an HCLG.fst of the type vector.
    """
    model, inputs = load_ev_dir(ev_dir, [method], AdaptOptions(method), graph)
    Adaptation(inputs)  # fails if the method cannot work with these models
    if graph:
        check_graph(graph, model)
