"""`steps_ev/make_nnet_input.sh`."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present, require_files
from kaldi_ev.jobs.found_jobs import find_speakers
from kaldi_ev.jobs.runner import Runner
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import split_data
from kaldi_ev.jobs.workspace import LOGS, check_skipped, say, workspace
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.options import COUNT, AdaptOptions, JobOptions, RunnerOptions, SpeakerOptions, option
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import require_finder
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.steps.checks import count_jobs_for, require_plain_paths, require_programs
from kaldi_ev.steps.nnet_input import JobWriter, NnetInputDir
from kaldi_ev.usage import parsing as opt
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options(JobOptions, SpeakerOptions, RunnerOptions):
    """The script's options."""

    nj: int = option(4, COUNT, "The number of parallel jobs.")
    per_utt: bool = option(False, bool, "Adapt to each utterance alone. The cepstral mean is still the speaker's.")
    compress: bool = option(True, bool, "Compress the archives, as Kaldi's scripts do.")


@opt.step(Options, opt.arguments("data_dir", "ev_dir", "new_data_dir"))
def make_nnet_input(data_dir: Path, ev_dir: Path, new_data_dir: Path, options: Options) -> None:
    """Make speaker-adapted input for a neural model, in place of high-resolution MFCCs and i-vectors.

    It takes one pass over the GMM's features, with no transcript and no decode. NEW_DATA_DIR gets the adapted
    features, and its folder ivectors is for --online-ivector-dir.

    \b
    steps_ev/make_nnet_input.sh --nj 8 data/test exp/tri3_ev data/test_ev
    """
    require_plain_paths(data_dir, ev_dir, new_data_dir)
    require_files(data_dir / "feats.scp", ev_dir / "final.mdl")
    require_programs(options.cmd, "copy-feats")
    if options.per_utt:
        opt.warn_unused("--per-utt true adapts to no speaker", "find_speakers")
    data, target, space = DataDir.load(data_dir), NnetInputDir(new_data_dir), ev_dir / "final.ev"
    target.check(data)
    if not present(space):
        raise KaldiEvError(f"{ev_dir} has no final.ev; steps_ev/train_ev.sh makes one")
    check_features(data, ev_dir, load_ev_dir(ev_dir, ["auto"], AdaptOptions(), graph_dir=None)[0].gmm)
    if finds := options.find_speakers and not options.per_utt:
        require_finder(space)
    jobs = count_jobs_for(data, min(options.nj, len(data.speakers())), finds, suggest=not options.per_utt)

    with workspace(new_data_dir, LOGS) as work:
        runner, logs = Runner(options.cmd.split(), work, options.num_threads), new_data_dir / "log"
        speech = Speech(split_data(data, jobs, work / "data", leave_split=False), jobs, ev_dir, per_utt=options.per_utt)
        if finds:
            say("finding the speakers")
            speech = find_speakers(runner, logs, speech, space, ev_dir / "final.mdl", options.nj).speech

        say("adapting")
        log_file = logs / "nnet_input.JOB.log"
        done = runner.run(log_file, partial(_adapt, speech, work, options), speech.jobs, threaded=True)
        check_skipped(sum(done), len(data.utt2spk), options.max_skipped, log_file)
        target.publish(data, space, work, speech.jobs)
    say(f"wrote {new_data_dir} and {new_data_dir}/ivectors")


def _adapt(speech: Speech, work: Path, options: Options, job: int) -> int:
    """One job: write its speakers' input into `work`, and return the number of utterances."""
    model, inputs = load_ev_dir(speech.system, ["auto"], AdaptOptions(), graph_dir=None)
    # The network gets only the speaker's weights, so they must go on describing the room and the microphone too.
    adaptation = Adaptation(inputs.without_environments(), PosteriorSource.UBM, VoiceForm.TRANSFORM)
    speakers, done = speech.speakers(job, model), 0
    with Outputs() as outputs:
        writer = JobWriter(work, job, options.compress, outputs)
        adapted = ordered_map(lambda each: (adaptation.adapt_speaker(*each), each[1]), speakers, options.num_threads)
        for result, utterances in adapted:
            writer.write(result.voice, utterances)
            done += len(utterances)
    return done
