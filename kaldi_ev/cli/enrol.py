"""`kaldi-ev enrol`: make each speaker's profile, or add to it."""

from pathlib import Path

from kaldi_ev.api.systems import System
from kaldi_ev.options import AudioOptions
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.options(AudioOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("lang_dir", "speech", "profile_dir"),
)
def command(ev_dir: Path, lang_dir: Path, speech: Path, profile_dir: Path, **configs: Path | None) -> None:
    """Write PROFILE_DIR/<speaker>.profile for each speaker of SPEECH. A profile that is there already is added to.

    SPEECH is a data directory, with features or with only a wav.scp. Or it is a folder of one speaker's recordings,
    whose name the profile gets, or a folder of such folders.

    Transcripts are used if there are any: the file text of a data directory, or a .txt or .lab beside a recording.
    LANG_DIR has their pronunciations, and a graph directory will do for it. Kaldi is not needed.
    """
    System.load(ev_dir, **configs).enrol_all(lang_dir, speech, profile_dir)
