"""Decoding a data directory with the embedded decoder, into a directory with its words and its score."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import encode_lines, encode_lists
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import JobOptions, ProfileOptions, SpeakerOptions, UnitOptions, option
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import FoundSpeakers, SpeakerFinder, suggest_finding
from kaldi_ev.pipeline.front_end import FrontEnd
from kaldi_ev.pipeline.profile_folder import ProfileFolder, check_profile_options, with_profiles
from kaldi_ev.pipeline.recogniser import DirectoryDecoder, EmbeddedDecoder, Transcripts
from kaldi_ev.pipeline.speech_input import is_data_dir, open_speech

log = logging.getLogger(__name__)
SCORE = "wer"


@dataclass(frozen=True)
class DirectoryOptions(JobOptions, ProfileOptions, SpeakerOptions, UnitOptions):
    """The options of `kaldi-ev decode` that concern a whole directory."""

    state_dir: Path | None = option(
        None, Path, "With --incremental, go on from the profiles in this folder, and save them there."
    )

    def check(self) -> None:
        """Raise KaldiEvError if some of these do not go together."""
        if self.state_dir and not self.incremental:
            raise KaldiEvError("--state-dir needs --incremental=true")
        if self.state_dir and self.profiles:
            raise KaldiEvError("--state-dir changes the profiles in its folder, and --profiles does not; give one")
        if self.find_speakers and (self.state_dir or self.per_utt):
            raise KaldiEvError(
                "--find-speakers goes with neither --per-utt nor --state-dir, which needs lasting speakers"
            )
        check_profile_options(self, self.find_speakers)


def decode_directory(
    recogniser: EmbeddedDecoder, front: FrontEnd, speech: Path, decode_dir: Path, options: DirectoryOptions
) -> Transcripts:
    """Write hyp.txt into `decode_dir`, and the error rate if `speech` has transcripts. Returns the words by key."""
    options.check()
    modes = replace(recogniser.options, per_utt=options.per_utt, incremental=options.incremental)
    recogniser, tally = replace(recogniser, options=modes), UtteranceTally(options.max_skipped)
    gmm, folder = recogniser.si_model.gmm, options.state_dir or options.profiles
    profiles = ProfileFolder(folder, gmm, recogniser.folder) if folder else None
    decoder = DirectoryDecoder(recogniser, profiles, options.profile_only, saves=bool(options.state_dir))
    with open_speech(speech, front) as data, Outputs() as outputs:
        check_features(data, recogniser.folder, gmm)
        references, words_known = recogniser.references(data, as_typed=not is_data_dir(speech))
        target = OutputFolder(decode_dir, outputs)
        write_words = target.open("hyp.txt")
        write_score = target.open(SCORE) if references else None
        if options.find_speakers:
            data = _with_found_speakers(data, SpeakerFinder.load(recogniser.folder), tally, options.num_threads)
        elif profiles and options.profiles:
            data, _ = with_profiles(data, profiles, options.profile_only)
        elif not options.per_utt:
            suggest_finding(len(data.utt2spk), len(data.speakers()), "--find-speakers=true")
        hypotheses = decoder.decode(data, tally, outputs, options.num_threads)
        write_words(encode_lists(hypotheses))
        if references and write_score:
            score = Score.of(references, hypotheses)
            write_score(encode_lines([[score]]))
            if words_known:
                score.warn_if_nonsense(speech / "text")
        else:
            target.drop(SCORE)
    if decoder.repeats and options.state_dir:
        log.warning("%d utterances are in the states of %s already, and do not count again", decoder.repeats, folder)
    decoder.totals.iterations.report()
    log.info("%s; %s", tally, decoder.totals)
    return hypotheses


def _with_found_speakers(data: DataDir, finder: SpeakerFinder, tally: UtteranceTally, threads: int) -> DataDir:
    """`data` with the speakers that are found in it. Unusable utterances are left out, and counted in `tally`."""
    found = FoundSpeakers.among(data, finder.describe(data, tally, threads), finder.plda)
    log.info("%s", found)
    tally.done = 0  # decoding counts the others again
    return found.data
