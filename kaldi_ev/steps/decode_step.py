"""`steps_ev/decode_ev.sh`."""

import contextlib
import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import require_files
from kaldi_ev.files.text import encode_lines, read_integer_file, read_lists
from kaldi_ev.jobs.decoding_jobs import Decoding, DecodingOptions
from kaldi_ev.jobs.found_transforms import to_own_means
from kaldi_ev.jobs.model_choice import ModelChoice, choose_models
from kaldi_ev.jobs.runner import Runner, succeeds
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.splits import split_data
from kaldi_ev.jobs.workspace import RESULTS, report, say, workspace
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.graph import check_graph
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import COUNT, IGNORED, STAGE, ProfileOptions, option, part
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import require_finder
from kaldi_ev.pipeline.profile_folder import ProfileFolder, check_profile_options, with_profiles
from kaldi_ev.steps.checks import check_text, count_jobs_for, require_plain_paths, require_programs
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods

log = logging.getLogger(__name__)
_SCORER, _REPORT = "local/score.sh", "steps/diagnostic/analyze_lats.sh"


@dataclass(frozen=True)
class Options(ProfileOptions, DecodingOptions):
    """The script's options."""

    nj: int = option(4, COUNT, "The number of parallel jobs.")
    stage: int = option(
        0, STAGE, "Where to start. 0 is the first pass, 1 to 4 are all the main pass, and 5 or more is the scoring."
    )
    si_dir: Path | None = option(None, Path, "Use the finished first pass in this directory, and run none.")
    skip_scoring: bool = option(False, bool, "Do not run local/score.sh.")
    scoring_opts: str = option("", str, "Options for local/score.sh.")
    parallel_opts: str = option("", str, IGNORED)
    cleanup: str = option("true", str, IGNORED)
    distribute: str = option("true", str, IGNORED)
    align_beam: str = option("10", str, IGNORED)
    retry_beam: str = option("40", str, IGNORED)
    scale_opts: str = option("--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1", str, IGNORED)


@opt.step(Options, opt.arguments("graph_dir", "data_dir", "decode_dir"))
def decode_ev(graph_dir: Path, data_dir: Path, decode_dir: Path, options: Options) -> None:
    """Decode with speaker adaptation, in place of steps/decode_fmllr.sh or steps/decode_basis_fmllr.sh.

    The models and final.ev are in the folder above DECODE_DIR. That directory gets lat.JOB.gz, trans.JOB and the
    scores, and DECODE_DIR.si gets the first pass.

    \b
    steps_ev/decode_ev.sh --nj 8 exp/tri3/graph data/test exp/tri3_ev/decode_test
    """
    system, si_dir = decode_dir.parent, options.si_dir or Path(f"{decode_dir}.si")
    options = _without_unused(options)
    data, choice = _checked_inputs(graph_dir, data_dir, decode_dir, options)
    all_enrolled = False
    if options.profiles:
        profiles = ProfileFolder(options.profiles, choice.si_model.gmm, choice.si_model.name)
        data, all_enrolled = with_profiles(data, profiles, options.profile_only)
    jobs = count_jobs_for(data, options.nj, options.find_speakers, suggest=not (options.per_utt or options.profiles))

    with workspace(decode_dir, RESULTS) as work:
        runner = Runner(options.cmd.split(), work, options.num_threads)
        decoding = Decoding(runner, decode_dir, graph_dir, choice, options)
        decoding.use_profiles(part(ProfileOptions, options), all_enrolled)
        speech = Speech(split_data(data, jobs, work / "data"), jobs, system)
        to_score = _data_for_scoring(data_dir, work / "score")

        if options.stage <= 4 and options.find_speakers:
            decoding.find_speakers(speech, options.nj)

        if options.stage <= 0 and decoding.plan.first and not options.si_dir:
            with workspace(si_dir, RESULTS):
                decoding.first_pass(speech, si_dir)
                (si_dir / "num_jobs").write_text(f"{jobs}\n")
                report(_REPORT, "--cmd", options.cmd, graph_dir, si_dir)
                _score(to_score, graph_dir, si_dir, options)

        if options.stage <= 4:
            if decoding.plan.first and read_integer_file(si_dir / "num_jobs") != [jobs]:
                raise KaldiEvError(f"--nj is {jobs}, and {si_dir} was made by another number of jobs")
            decoding.main_passes(speech, si_dir)
            to_own_means(decode_dir / "trans.JOB", jobs, data, FeaturePipeline.load(system))
            (decode_dir / "num_jobs").write_text(f"{jobs}\n")

        if options.stage <= 5:
            report(_REPORT, "--cmd", options.cmd, graph_dir, decode_dir)
        _score(to_score, graph_dir, decode_dir, options)
    say("done")


def _without_unused(options: Options) -> Options:
    warn_unused_by_methods([options.method], options.incremental)
    if options.one_pass:
        of_first_pass = "si_dir", "alignment_model", "first_beam", "first_max_active", "first_lattice_beam"
        opt.warn_unused("--one-pass true has no first pass", *of_first_pass)
    if options.per_utt:
        opt.warn_unused("--per-utt true adapts to no speaker", "find_speakers")
    return replace(options, find_speakers=options.find_speakers and not options.per_utt)


def _checked_inputs(graph: Path, data_dir: Path, target: Path, options: Options) -> tuple[DataDir, ModelChoice]:
    """The data and the models, after every check that needs no work."""
    system, models = target.parent, (options.alignment_model, options.adapt_model, options.final_model)
    check_profile_options(options, options.find_speakers)
    require_plain_paths(graph, data_dir, target, options.si_dir, *models)
    require_files(graph / "HCLG.fst", graph / "words.txt", graph / "phones/silence.csl")
    require_files(data_dir / "feats.scp", *models)
    require_programs(options.cmd, "latgen-faster-mapped", "lattice-to-post", "lattice-rescore-mapped")
    if not (options.skip_scoring or os.access(_SCORER, os.X_OK)):
        raise KaldiEvError(f"{_SCORER} is missing or not executable; or pass --skip-scoring true")
    if (target / "ali.1.gz").exists():
        raise KaldiEvError(f"{target} holds alignments, whose transforms decoding would displace; name a new directory")
    data, chain = DataDir.load(data_dir), Chain.parse(options.method)
    choice = choose_models(system, options.method, False, options.alignment_model, options.adapt_model)
    if not choice.space and chain.needs_space:
        raise KaldiEvError(f"--method {options.method} needs {system / 'final.ev'}; steps_ev/train_ev.sh makes one")
    check_graph(graph, choice.model)
    check_features(data, system, choice.si_model.gmm, choice.space)
    if options.find_speakers:
        require_finder(choice.space or system / "final.ev")
    if not options.skip_scoring:
        check_text(data, graph / "words.txt")
    if not choice.space and chain.uses_space:
        advice = "so this adapts without eigenvoices; steps_ev/train_ev.sh makes one"
        log.info("there is no final.ev for %s, %s", choice.model.name, advice)
    return data, choice


def _data_for_scoring(data_dir: Path, folder: Path) -> Path:
    """The data directory; or a twin of it in `folder`, with a clean `text`, if Kaldi's scorer would misread that."""
    with contextlib.suppress(KaldiEvError, OSError):
        as_kaldi = [words for line in (data_dir / "text").read_bytes().split(b"\n") if (words := line.split())]
        clean = encode_lines([utt, *words] for utt, words in read_lists(data_dir / "text").items())
        if as_kaldi != [line.split() for line in clean.splitlines()]:
            twin = folder / Path(os.path.abspath(data_dir)).name
            twin.mkdir(parents=True)
            (twin / "text").write_bytes(clean)
            for path in data_dir.absolute().iterdir():
                if path.name != "text":
                    (twin / path.name).symlink_to(path)
            return twin
    return data_dir


def _score(data: Path, graph: Path, folder: Path, options: Options) -> None:
    scoring = _SCORER, *options.scoring_opts.split(), "--cmd", options.cmd, data, graph, folder
    if not options.skip_scoring and not succeeds(*scoring):
        raise KaldiEvError(f"scoring {folder} failed")
