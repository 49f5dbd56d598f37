"""`Environments` among the arrays of final.ev."""

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.spaces.environments import Environments
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.util.arrays import Array

_NAMES = tuple(f"environments.{name}" for name in ("regressions", "codes", "scales", "log_factors"))


def environment_arrays(environments: Environments | None) -> dict[str, Array]:
    """The arrays to store, by name."""
    if not environments:
        return {}
    remainders = environments.remainders
    arrays = environments.regressions, remainders.codes, remainders.scales, environments.log_factors
    return dict(zip(_NAMES, arrays, strict=True))


def count_environments(arrays: dict[str, Array]) -> int:
    """The number of eigenvoices of environments in a file's `arrays`."""
    return arrays[_NAMES[0]].shape[1] if _NAMES[0] in arrays else 0


def read_environments(arrays: dict[str, Array], gmm: Gmm) -> Environments | None:
    """The environments in a file's `arrays`, if it has any. Raises ValueError unless they fit the si model `gmm`."""
    if not (size := count_environments(arrays)):
        return None
    regressions, codes, scales, log_factors = (arrays[name] for name in _NAMES)
    fits = (regressions.shape, log_factors.shape) == ((gmm.dim + 1, size, gmm.dim), (gmm.num_pdfs, gmm.dim))
    if not (fits and np.isfinite(regressions).all() and np.abs(log_factors).max() < 20):
        raise ValueError("'environments' has arrays that do not fit the model")
    return Environments(gmm, regressions, PackedBasis(codes, scales, (gmm.num_pdfs, gmm.dim, size)), log_factors)
