"""The options of Kaldi's programs that make the features of a Montreal Forced Aligner model, and a check of them."""

import contextlib
import logging
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import read_options
from kaldi_ev.kaldi import mfa
from kaldi_ev.options import in_shell
from kaldi_ev.tables.table_reader import listed_matrices

log = logging.getLogger(__name__)
Options = dict[str, str]
_REMEDY = "steps_ev/prepare_mfa.sh makes the features that fit"
# Each option of compute-mfcc-feats: its name in meta.json, that aligner's default, and Kaldi's.
_MFCC = {
    "sample-frequency": ("sample_frequency", 16000, 16000),
    "frame-shift": ("frame_shift", 10, 10),
    "frame-length": ("frame_length", 25, 25),
    "snip-edges": ("snip_edges", True, True),
    "preemphasis-coefficient": ("preemphasis_coefficient", 0.97, 0.97),
    "num-mel-bins": ("num_mel_bins", 23, 23),
    "low-freq": ("low_frequency", 20, 20),
    "high-freq": ("high_frequency", 7800, 0),
    "num-ceps": ("num_coefficients", 13, 13),
    "cepstral-lifter": ("cepstral_lifter", 22, 22),
    "use-energy": ("use_energy", False, True),
    "energy-floor": ("energy_floor", 1.0, 0.0),
    "dither": ("dither", 0.0001, 1.0),
}
_HARMLESS = ("energy-floor", "dither")  # they act only on digital silence
# Each option of compute-kaldi-pitch-feats that it does not share with those: its name in meta.json, and the default.
_PITCH = {
    "min-f0": ("min_f0", 50),
    "max-f0": ("max_f0", 800),
    "penalty-factor": ("penalty_factor", 0.1),
    "delta-pitch": ("delta_pitch", 0.005),
}


def mfcc_options(model: mfa.MfaSettings) -> Options:
    """The options of compute-mfcc-feats that make the model's cepstra, such as {"num-ceps": "13"}."""
    return {option: in_shell(model.meta["features"].get(key, usual)) for option, (key, usual, _) in _MFCC.items()}


def feature_configs(model: mfa.MfaSettings) -> dict[str, Options]:
    """The options that Kaldi's scripts need to make the model's features, by the name of their config file."""
    mfcc, features = mfcc_options(model), model.meta["features"]
    configs = {"mfcc.conf": mfcc | {"allow-downsample": "true", "allow-upsample": "true"}}
    if not model.uses_pitch:
        return configs
    pitch = {option: mfcc[option] for option in ("sample-frequency", "frame-shift", "frame-length", "snip-edges")}
    pitch |= {option: in_shell(features.get(key, usual)) for option, (key, usual) in _PITCH.items()}
    voicing, normalised = features.get("use_voicing", True), features.get("normalize_pitch", True)
    parts = {
        "add-pov-feature": voicing,
        "add-normalized-log-pitch": normalised,
        "add-raw-log-pitch": not normalised,
        "add-delta-pitch": len(model.skip_dims) > 1 + voicing,  # meta.json does not record this one
    }
    return configs | {"pitch.conf": pitch, "pitch_process.conf": {name: in_shell(on) for name, on in parts.items()}}


def check_features_for(model_dir: Path, data: Path) -> None:
    """Check the data directory `data` against a model of the Montreal Forced Aligner. Any other model passes."""
    if not (model := mfa.settings(model_dir)):
        return
    if model.uses_pitch and model.raw_dim > model.cepstra and (width := _width(data)) not in (None, model.raw_dim):
        raise KaldiEvError(
            f"{model_dir.name} takes {model.cepstra} MFCCs and then {model.raw_dim - model.cepstra} dimensions of "
            f"pitch, and the features of {data} have {width} in all. {_REMEDY}"
        )
    record, wanted = data / "conf/mfcc.conf", mfcc_options(model)  # steps/make_mfcc.sh leaves that record
    if present(record):
        used = {option: in_shell(kaldis) for option, (_, _, kaldis) in _MFCC.items()} | read_options(record)
        if other := [name for name in wanted if name not in _HARMLESS and _value(used, name) != _value(wanted, name)]:
            shown = " ".join(f"--{name}={wanted[name]}" for name in other)
            log.warning("%s has other MFCC options than %s, which needs %s. %s", record, model_dir.name, shown, _REMEDY)
    elif "high_frequency" in model.meta["features"]:
        log.warning("there is no %s to show that the MFCC options are those of %s. %s", record, model_dir.name, _REMEDY)


def _width(data: Path) -> int | None:
    """The dimension of the first features in `data` that are not empty."""
    with listed_matrices(data / "feats.scp") as table:
        return next((feats.shape[1] for _, feats in table if feats.size), None)


def _value(options: Options, name: str) -> float | str:
    """The option in a form that compares by meaning. A --high-freq of 0 or less counts from the Nyquist frequency."""
    text = options[name].lower()
    with contextlib.suppress(ValueError):
        number = float({"true": 1, "t": 1, "false": 0, "f": 0}.get(text, text))
        return number + float(options["sample-frequency"]) / 2 if name == "high-freq" and number <= 0 else number
    return text
