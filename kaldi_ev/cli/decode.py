"""`kaldi-ev decode`: adapt and recognise with the embedded decoder."""

from pathlib import Path
from typing import Any

import click

from kaldi_ev.api.recognisers import OPTIONS, Recogniser
from kaldi_ev.evaluate.decoded_dir import SCORE, DirectoryOptions
from kaldi_ev.files.ownership import is_ours
from kaldi_ev.options import AudioOptions, DecodeOptions, JobOptions, PlanOptions, ProfileOptions, SpeakerOptions
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods


def _warn_of_unused_options(options: PlanOptions) -> None:
    has_first_pass = not (options.incremental or options.one_pass)
    if options.incremental:
        opt.warn_unused("--incremental=true has no first pass in any case", "one_pass")
    if options.cross_validate and (options.per_utt or not has_first_pass):
        opt.warn_unused("it needs a first pass over a whole speaker", "cross_validate")
    warn_unused_by_methods([options.method], options.incremental)
    if not has_first_pass:
        opt.warn_unused("there is no first pass", "first_beam", "first_max_active", "quick_first_pass")


@opt.kaldi_command(
    opt.options(DecodeOptions),
    opt.options(SpeakerOptions),
    opt.options(ProfileOptions),
    opt.options(DirectoryOptions, "state_dir"),
    opt.options(AudioOptions),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir", "data_dir", "decode_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, decode_dir: Path, **values: Any) -> None:
    """Adapt to each speaker of DATA_DIR, and write the recognised words to DECODE_DIR/hyp.txt.

    Kaldi is not needed, and no lattices are written. DATA_DIR needs features, or else a wav.scp.

    Transcripts are used only to count the errors. If DATA_DIR has a file text, the error rate is printed, and written
    to DECODE_DIR/wer. If not, an earlier run's wer is removed.
    """
    opt.pick(DirectoryOptions, values).check()
    _warn_of_unused_options(opt.pick(PlanOptions, values))
    recogniser = Recogniser.load(ev_dir, graph_dir, **{name: values.pop(name) for name in OPTIONS})
    recogniser.decode_dir(data_dir, decode_dir, **values)
    if is_ours(decode_dir / SCORE):
        click.echo((decode_dir / SCORE).read_text(), nl=False)
