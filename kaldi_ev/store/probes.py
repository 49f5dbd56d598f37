"""A `Probe` among the arrays of final.ev, or of a speaker's statistics."""

from dataclasses import fields

from kaldi_ev.model.probe import CONTEXT, Probe
from kaldi_ev.util.arrays import Array


def probe_arrays(probe: Probe | None) -> dict[str, Array]:
    """The arrays to store, by name."""
    return {f"probe.{field}": array for field, array in vars(probe).items()} if probe else {}


def read_probe(arrays: dict[str, Array], dim: int) -> Probe | None:
    """The probe in a file's `arrays`, if it has one. Raises ValueError unless it is for features of size `dim`."""
    if "probe.raw" not in arrays:
        return None
    probe = Probe(*(arrays[f"probe.{field.name}"].copy() for field in fields(Probe)))
    if probe.feats.shape != (len(probe.raw) - 2 * CONTEXT, dim) or not probe.raw.ndim == probe.cmvn.ndim == 2:
        raise ValueError("'probe' has arrays that do not fit together")
    return probe
