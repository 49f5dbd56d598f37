"""The scripts of Kaldi's `steps` that --replace wraps, and those of `steps_ev`."""

from enum import Enum
from pathlib import Path

from kaldi_ev.files.paths import require_files
from kaldi_ev.jobs.workspace import LOGS, RESULTS

ORIGINALS = ".kaldi"  # within steps: where the recipe's own scripts are found after --replace


class Role(Enum):
    """What we add to one of Kaldi's scripts."""

    ALIGN = "estimate its transforms, and put final.ev beside the copy of the model"
    TRAIN = "estimate its transforms, and build final.ev for the new model"
    TRAIN_ON_GIVEN_TRANSFORMS = "build final.ev for the new model, if it is a SAT model"
    ADD_SPACE = "build final.ev, unless the model has one"
    DECODE = "run our passes in place of its own"

    @property
    def estimates(self) -> bool:
        """Whether we exchange each of the script's gmm-est-fmllr jobs for one of ours."""
        return self in (Role.ALIGN, Role.TRAIN)

    @property
    def overwrites(self) -> tuple[str, ...]:
        """The files in the script's directory that it, or we, may overwrite."""
        return (*LOGS, "fmllr.basis", "final.ev") if self is Role.ADD_SPACE else RESULTS


OWN = {  # each script of steps_ev, and its module in kaldi_ev/steps
    "align_ev.sh": "align_step",
    "align_ev_lats.sh": "align_step",
    "decode_ev.sh": "decode_step",
    "get_basis_ev.sh": "train_sat_step",
    "make_nnet_input.sh": "nnet_step",
    "prepare_mfa.sh": "mfa_step",
    "train_ev.sh": "train_step",
    "train_sat_ev.sh": "train_sat_step",
}
REPLACED = {  # each of Kaldi's, with its role and the nearest of ours
    "align_fmllr.sh": (Role.ALIGN, "align_ev.sh"),
    "align_fmllr_lats.sh": (Role.ALIGN, "align_ev_lats.sh"),
    "decode_fmllr.sh": (Role.DECODE, "decode_ev.sh"),
    "decode_fmllr_extra.sh": (Role.DECODE, "decode_ev.sh"),
    "decode_basis_fmllr.sh": (Role.DECODE, "decode_ev.sh"),
    "train_sat.sh": (Role.TRAIN, "train_sat_ev.sh"),
    "train_sat_basis.sh": (Role.TRAIN_ON_GIVEN_TRANSFORMS, "train_sat_ev.sh"),
    "train_quick.sh": (Role.TRAIN_ON_GIVEN_TRANSFORMS, "train_sat_ev.sh"),
    "get_fmllr_basis.sh": (Role.ADD_SPACE, "get_basis_ev.sh"),
}


def own_script(name: str) -> Path:
    """The recipe's own script of this name, also where a wrapper has taken its place."""
    moved, path = Path("steps", ORIGINALS, name), Path("steps", name)
    require_files(path)
    return moved if moved.exists() else path
