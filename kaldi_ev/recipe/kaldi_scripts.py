"""The scripts of Kaldi's `steps` that --replace wraps, and what we do for each."""

import hashlib
import re
from enum import Enum
from typing import NamedTuple


class Step(Enum):
    """What one of our own scripts does, as it names that to `kaldi-ev script`."""

    TRAIN = "train"
    SAT = "sat"
    ALIGN = "align"
    DECODE = "decode"


class Role(Enum):
    """What we add to one of Kaldi's scripts."""

    ALIGN = "estimate its transforms, and put final.ev beside the copy of the model"
    TRAIN = "estimate its transforms, and build final.ev for the new model"
    TRAIN_ON_GIVEN_TRANSFORMS = "build final.ev for the new model, if it is a SAT model"
    ADD_SPACE = "build final.ev, unless the model has one"
    DECODE = "decode with decode_ev.sh, which can adapt the means too"

    @property
    def estimates(self) -> bool:
        """Whether we take over the script's gmm-est-fmllr jobs. A decoding script is handed over whole instead."""
        return self in (Role.ALIGN, Role.TRAIN)


class Replaced(NamedTuple):
    """How --replace treats one of Kaldi's scripts. It also takes the options of `counterpart`, in steps_ev."""

    role: Role
    counterpart: str


REPLACED = {
    "align_fmllr.sh": Replaced(Role.ALIGN, "align_ev.sh"),
    "align_fmllr_lats.sh": Replaced(Role.ALIGN, "align_ev_lats.sh"),
    "decode_fmllr.sh": Replaced(Role.DECODE, "decode_ev.sh"),
    "decode_fmllr_extra.sh": Replaced(Role.DECODE, "decode_ev.sh"),
    "decode_basis_fmllr.sh": Replaced(Role.DECODE, "decode_ev.sh"),
    "train_sat.sh": Replaced(Role.TRAIN, "train_sat_ev.sh"),
    "train_sat_basis.sh": Replaced(Role.TRAIN_ON_GIVEN_TRANSFORMS, "train_sat_ev.sh"),
    "train_quick.sh": Replaced(Role.TRAIN_ON_GIVEN_TRANSFORMS, "train_sat_ev.sh"),
    "get_fmllr_basis.sh": Replaced(Role.ADD_SPACE, "get_basis_ev.sh"),
}

# The bodies that Kaldi's decoding scripts have had since 2015, as tools/known_decoders.py prints them. decode_ev.sh
# does all that these do. Any other body may do something that it does not, and so runs as it is.
_KNOWN_DECODERS = """
353f27212996 f45a06f9d408 55fbb2608585 96a4c7001029 9e98eb0ed985 09b113b43375 c5562af773e6 323bba9155d2 b818974b7505
11b8f2f1c38d
""".split()  # noqa: SIM905


def split_script(text: str) -> tuple[str, str] | None:
    """A script's text, cut after the first unindented line that sources parse_options.sh: (head, body). Or None."""
    found = re.search(r"^(\.|source) +\S*parse_options\.sh\b.*\n", text, re.MULTILINE)
    return (text[: found.end()], text[found.end() :]) if found else None


def body_digest(body: str) -> str:
    """A digest of a script's words, in 12 hexadecimal digits.

    Comments, indentation and line breaks do not change it. A space that splits a word does: `a|b` is not `a | b`.
    """
    words = re.sub(r"(^|\s)#.*", " ", body).replace("\\\n", " ").split()
    return hashlib.sha256(" ".join(words).encode(errors="surrogateescape")).hexdigest()[:12]


def is_kaldis_decoder(body: str) -> bool:
    """Whether `body` is that of a decoding script as Kaldi has published it."""
    return body_digest(body) in _KNOWN_DECODERS
