"""Warnings about options that the user gave and that change nothing. None may pass in silence."""

from collections.abc import Iterable, Mapping
from typing import Any

from kaldi_ev.cli.parsing import warn_unused
from kaldi_ev.methods.chain import Chain, known_methods
from kaldi_ev.options import TrainOptions


def warn_unused_by_methods(chains: Iterable[str], values: Mapping[str, Any]) -> None:
    """Warn of each option that the user changed and that belongs only to methods outside `chains`, such as "ev+map".

    The options are read from the running click command, which must declare all that any method names. `values` are
    consulted only for --incremental: if it is true, a changed --num-iters gets a warning too.
    """
    read = {name for chain in chains for step in Chain.parse(chain).steps for name in step.options}
    readers: dict[str, list[str]] = {}
    for method in known_methods().values():
        for name in method.options:
            readers.setdefault(name, []).append(method.name)
    for name in sorted(readers.keys() - read):
        warn_unused(name, f"it is for {', '.join(readers[name])}")
    if values.get("incremental"):
        warn_unused("num_iters", "--incremental=true visits each utterance once")


def warn_unused_in_training(options: TrainOptions) -> None:
    """Warn of each option that the user changed and that has no effect with the space, fit, segments and references.

    What the user changed is read from the running click command, which must declare TrainOptions and --phone-sets.
    """
    space = options.kind_of_space()
    reference = "mllr" if space.startswith("mllr") else options.reference or "mllr+map"
    for name, used, needs in (
        ("phone_sets", "phone" in options.segments, "--segments=phone"),
        ("feature_blocks", "feature" in options.segments, "--segments=feature"),
        ("kernel_beta", space == "kernel", "--space=kernel"),
        ("kernel_references", space == "kernel", "--space=kernel"),
        ("precision", space == "linear", "--space=linear"),
        ("simulate", space in ("linear", "tied"), "a linear or a tied space"),
        ("units", options.fit != "pca-corr" and not space.startswith("mllr"), "PCA of the means' covariances"),
        ("tau", "map" in reference, "references that are made by MAP"),
        ("regression_classes", "mllr" in reference, "references that are made by MLLR"),
    ):
        if not used:
            warn_unused(name, f"it needs {needs}")
