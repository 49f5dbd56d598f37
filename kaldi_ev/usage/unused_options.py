"""Warnings about options that the user gave and that change nothing. None may pass in silence."""

from collections.abc import Iterable

from kaldi_ev.methods.chain import Chain, known_methods
from kaldi_ev.options import TrainOptions
from kaldi_ev.usage.parsing import warn_unused


def warn_unused_by_methods(chains: Iterable[str], incremental: bool = False) -> None:
    """Warn of each option that the user changed and that belongs only to methods outside `chains`, such as "ev+map"."""
    read = {name for chain in chains for step in Chain.parse(chain).steps for name in step.options}
    readers: dict[str, list[str]] = {}
    for method in known_methods().values():
        for name in method.options:
            readers.setdefault(name, []).append(method.name)
    for name in sorted(readers.keys() - read):
        warn_unused(f"it is for {', '.join(readers[name])}", name)
    if incremental:
        warn_unused("--incremental=true visits each utterance once", "num_iters")


def warn_unused_in_training(options: TrainOptions) -> None:
    """Warn of each option that the user changed and that has no effect on this kind of space."""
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
            warn_unused(f"it needs {needs}", name)
