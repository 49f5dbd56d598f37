"""The public Python interface. docs/python.md describes it; `kaldi_ev` exports it."""

from kaldi_ev.api.adapters import Adapter, IncrementalSpeaker
from kaldi_ev.api.profiles import Profile
from kaldi_ev.api.recognisers import Recogniser
from kaldi_ev.api.systems import System
from kaldi_ev.audio.timed_words import Transcript, Word
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice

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
