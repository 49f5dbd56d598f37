"""`kaldi-ev transcribe`: from recordings to words."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from kaldi_ev.api.recognisers import OPTIONS, Recogniser
from kaldi_ev.audio.timed_words import Transcript
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import require_files
from kaldi_ev.files.source import to_bytes
from kaldi_ev.kaldi.lexicon import LEXICON
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.options import AudioOptions, DecodeOptions, JobOptions, ProfileOptions
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods

log = logging.getLogger(__name__)
_FORMATS: dict[str, tuple[str, Callable[[Transcript], str]]] = {
    "text": (".hyp.txt", lambda result: " ".join([*result.name.splitlines(), *result.text.split()]) + "\n"),
    "ctm": (".ctm", Transcript.ctm),
    "textgrid": (".TextGrid", Transcript.textgrid),
}


@opt.kaldi_command(
    opt.option("format", "text", tuple(_FORMATS), "Words alone, or words with their times as CTM or for Praat."),
    opt.option("output-dir", None, Path, "Write a file for each recording into this folder, and print nothing."),
    opt.option("profile", None, Path, "The speaker's profile, from 'kaldi-ev enrol'. It is not changed."),
    opt.options(ProfileOptions, "profile_only"),
    opt.option("find-speakers", False, bool, "Group the speech of all the recordings into speakers by its sound."),
    opt.options(AudioOptions),
    opt.options(DecodeOptions, *OPTIONS),
    opt.options(JobOptions, "max_skipped"),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir"),
    click.argument("audio", nargs=-1, required=True, type=opt.PATH),
)
def command(ev_dir: Path, graph_dir: Path, audio: tuple[Path, ...], output_dir: Path | None, **values: Any) -> None:
    """Print the words of each recording. AUDIO is a file, such as WAV, FLAC, MP3 or Ogg, or a folder of them.

    EV_DIR is a model directory, such as one from `kaldi-ev train`, and GRAPH_DIR has that model's HCLG.fst.

    As text, a line has a file's name without the extension, and then its words. Each file is taken for one speaker,
    and is adapted to. A long one is cut at its pauses. Kaldi is not needed.

    \b
    kaldi-ev transcribe egs/an4/system egs/an4/system/graph egs/an4/samples
    """
    form = values.pop("format")
    if form != "text":
        require_files(graph_dir / LEXICON, ev_dir / "tree")
    warn_unused_by_methods([values["method"]])
    recogniser = Recogniser.load(ev_dir, graph_dir, **{name: values.pop(name) for name in OPTIONS})
    results = map(_with_speakers_logged, recogniser.transcribe_all(audio, times=form != "text", **values))
    if output_dir:
        _write(results, form, output_dir)
        return
    for number, result in enumerate(results):
        if number == 1 and form == "textgrid":
            log.warning("Praat reads one TextGrid a file; for that, give --output-dir")
        click.echo(to_bytes(_FORMATS[form][1](result)), nl=False)


def _with_speakers_logged(result: Transcript) -> Transcript:
    if speakers := dict.fromkeys(word.speaker for word in result.words if word.speaker):
        log.info("%s has %s", result.name, ", ".join(speakers))
    return result


def _write(results: Iterable[Transcript], form: str, folder: Path) -> None:
    """Write a file for each result. They stay even if the run then fails for its bad recordings."""
    (suffix, shown), failure = _FORMATS[form], None
    with Outputs() as outputs:
        target = OutputFolder(folder, outputs)
        try:
            for result in results:
                contents = f"{result.text}\n" if form == "text" else shown(result)
                target.put(file_name(result.name, suffix), to_bytes(contents))
        except KaldiEvError as error:
            failure = error
    if failure:
        raise failure
