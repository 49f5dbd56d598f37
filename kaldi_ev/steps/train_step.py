"""`steps_ev/train_ev.sh`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import numbered, require_files
from kaldi_ev.jobs.runner import Runner, for_each_job
from kaldi_ev.jobs.space_jobs import Training
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import split_data
from kaldi_ev.jobs.workspace import LOGS, check_skipped, move_results, say, workspace
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.model_dir import count_jobs, refuse_other_model
from kaldi_ev.options import COUNT, STAGE, JobOptions, RunnerOptions, SpaceOptions, option, part
from kaldi_ev.spaces.build import check_options
from kaldi_ev.steps.checks import require_plain_paths, require_programs
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_in_training


@dataclass(frozen=True)
class Options(JobOptions, SpaceOptions, RunnerOptions):
    """The script's options."""

    nj: int | None = option(None, COUNT, "The number of parallel jobs.  [default: as many as made the alignments]")
    stage: int = option(0, STAGE, "Where to start. 0 accumulates statistics, and 1 fits the space, if they are there.")
    cleanup: bool = option(True, bool, "Remove the statistics once the fit has succeeded.")


@opt.step(Options, opt.arguments("data_dir", "lang", "ali_dir", "ev_dir"))
def train_ev(data_dir: Path, lang: Path, ali_dir: Path, ev_dir: Path, options: Options) -> None:
    """Learn eigenvoices from a system's training alignments.

    EV_DIR gets final.ev and a copy of ALI_DIR's model, and stats.JOB with --cleanup false.

    \b
    steps_ev/train_ev.sh data/train data/lang exp/tri3_ali exp/tri3_ev
    """
    require_plain_paths(data_dir, lang, ali_dir, ev_dir)
    require_files(data_dir / "feats.scp", lang / "phones/silence.csl", ali_dir / "final.mdl", ali_dir / "ali.1.gz")
    require_programs(options.cmd)
    check_options(options, bool(options.reference_models))
    warn_unused_in_training(options)
    data = DataDir.load(data_dir)
    jobs = options.nj or min(count_jobs(ali_dir), len(data.speakers()))
    data.check_jobs(jobs)
    refuse_other_model(ali_dir, ev_dir)

    with workspace(ev_dir, (*LOGS, "stats.*")) as work:
        runner, stats = Runner(options.cmd.split(), work, options.num_threads), ev_dir / "stats.JOB"
        training = partial(Training, lang, ali_dir, part(SpaceOptions, options))

        if options.stage <= 0 or (options.stage == 1 and not numbered(ev_dir, stats.name)):
            say("accumulating the speakers' statistics")
            speech = Speech(split_data(data, jobs, work / "data", leave_split=False), jobs, ali_dir)
            logs = ev_dir / "log/ev_acc.JOB.log"
            counts = runner.run(logs, partial(training(work / stats.name).accumulate, speech), jobs)
            check_skipped(sum(done for done, _ in counts), speech.count(), options.max_skipped, logs)
            move_results(work, ev_dir, jobs, stats.name)

        if options.stage <= 1:
            say("fitting the space")
            if list(numbered(ev_dir, stats.name)) != list(range(1, jobs + 1)):
                raise KaldiEvError(f"the statistics in {ev_dir} are not those of {jobs} jobs")
            fit = partial(training(stats).fit, jobs, ev_dir, data_dir, options.num_threads)
            runner.run(ev_dir / "log/ev_fit.log", fit, threaded=True)
            if options.cleanup:
                for path in for_each_job(stats, jobs):
                    path.unlink()
    say(f"wrote {ev_dir}/final.ev")
