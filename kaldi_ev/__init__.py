"""Rapid speaker adaptation with eigenvoices for Kaldi's GMM-HMM systems.

The names in `__all__` are the public interface; the modules are not. They load on first use, so
that the command line starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kaldi_ev.api import (
        Adapter,
        Gmm,
        IncrementalSpeaker,
        KaldiEvError,
        Profile,
        Recogniser,
        System,
        Transcript,
        Voice,
        Word,
    )

__version__ = "0.2.0"
__all__ = [
    "Adapter",
    "Gmm",
    "IncrementalSpeaker",
    "KaldiEvError",
    "Profile",
    "Recogniser",
    "System",
    "Transcript",
    "Voice",
    "Word",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kaldi_ev' has no attribute '{name}'")
    return getattr(import_module("kaldi_ev.api"), name)
