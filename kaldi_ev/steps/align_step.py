"""`steps_ev/align_ev.sh` and `steps_ev/align_ev_lats.sh`, which differ in their last pass.

They take what Kaldi's own scripts cannot, such as a model's zip, lists that an editor has spoilt, or a job with no
usable utterance. And they keep the old results until the new are whole.
"""

import logging
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import numbered, require_files, same_bytes
from kaldi_ev.files.text import encode_lines, read_integer_file, read_lists, read_pairs
from kaldi_ev.jobs.found_jobs import find_in_aligned, regrouped
from kaldi_ev.jobs.found_transforms import FoundTransforms, estimate_transforms
from kaldi_ev.jobs.model_choice import choose_models
from kaldi_ev.jobs.runner import Runner, for_each_job, kaldi
from kaldi_ev.jobs.space_jobs import Aligned, build_space, place_space, space_options
from kaldi_ev.jobs.speech import Evidence, ModelFiles, Speech, pipe_features
from kaldi_ev.jobs.splits import split_data
from kaldi_ev.jobs.transform_jobs import TransformJob
from kaldi_ev.jobs.workspace import RESULTS, check_skipped, count_lines, move_results, report, say, workspace
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.lang_dir import silence_phones
from kaldi_ev.kaldi.model_dir import check_phones, copy_model_dir, refuse_other_model, si_model_path
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import COUNT, POSITIVE, SHARE, STAGE, STATES, EstimatingOptions, RunnerOptions, option
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.steps.checks import check_text, count_jobs_for, require_plain_paths, require_programs
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods

log = logging.getLogger(__name__)
_ARGUMENTS = opt.together(opt.arguments("data_dir", "lang"), opt.model_folder("model_dir"), opt.arguments("target"))
_STAGES = "Where to start. 0 compiles graphs, 1 aligns unadapted, 2 estimates transforms, "


@dataclass(frozen=True)
class _Options(EstimatingOptions, RunnerOptions):
    nj: int = option(4, COUNT, "The number of parallel jobs.")
    stage: int = option(0, STAGE, _STAGES + "and 3 aligns with them.")
    beam: float = option(10, POSITIVE, "The beam for aligning.")
    retry_beam: float = option(40, float, "The beam of a second try, for an utterance that fails to align.")
    boost_silence: float = option(1.0, POSITIVE, "Multiply the likelihood of optional silence by this.")
    silence_weight: float = option(0.0, SHARE, "How much a frame of silence counts, where one of speech counts 1.")


@dataclass(frozen=True)
class AlignOptions(_Options):
    """The options of align_ev.sh."""

    use_graphs: bool = option(False, bool, "Use the graphs fsts.JOB.gz in MODEL_DIR, and compile none.")
    scale_opts: str = option(
        "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1", str, "Options for gmm-align-compiled."
    )
    careful: bool = option(False, bool, "Detect more of the alignments that went wrong.")


@dataclass(frozen=True)
class LatticesOptions(_Options):
    """The options of align_ev_lats.sh."""

    stage: int = option(0, STAGE, _STAGES + "3 makes lattices, and 4 takes their best paths.")
    scale_opts: str = option("--transition-scale=1.0 --self-loop-scale=0.1", str, "Options for compile-train-graphs.")
    acoustic_scale: float = option(0.1, POSITIVE, "The acoustic scale of both passes.")
    final_beam: float = option(20, POSITIVE, "The beam and the lattice beam of the last pass, which has no second try.")
    max_active: int = option(7000, STATES, "The most active states in the last pass.")
    generate_ali_from_lats: bool = option(False, bool, "Also write the lattices' best paths as ali.JOB.gz.")


@opt.step(AlignOptions, _ARGUMENTS)
def align_ev(data_dir: Path, lang: Path, model_dir: Path, target: Path, options: AlignOptions) -> None:
    """Align with speaker adaptation, in place of steps/align_fmllr.sh.

    TARGET gets ali.JOB.gz, trans.JOB, any graphs that were compiled, and a copy of the model with its final.ev. If the
    model has none, one is built. The last pass uses final.mdl as it is, because later stages do the same.

    \b
    steps_ev/align_ev.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_ali
    """
    reuses_graphs = options.use_graphs and (model_dir / "fsts.1.gz").is_file()
    if options.use_graphs and not reuses_graphs:
        log.warning("--use-graphs true is ignored: %s has no fsts.JOB.gz, so they are compiled", model_dir)
    aligning = _Aligning(data_dir, lang, model_dir, target, options, reuses_graphs)
    flags = [*options.scale_opts.split(), *aligning.beams, f"--careful={str(options.careful).lower()}"]

    with workspace(target, RESULTS, resume=options.stage > 0, resumable=True) as work:
        aligning.up_to_transforms(work, graph_flags=[], aligner_flags=flags)
        if options.stage <= 3:
            say("aligning with the transforms")
            aligning.last_pass("align_pass2", ["gmm-align-compiled", *flags], "ali.JOB.gz")
        report("steps/diagnostic/analyze_alignments.sh", "--cmd", options.cmd, lang, target)
    report("utils/summarize_warnings.pl", target / "log")
    say("done")


@opt.step(LatticesOptions, _ARGUMENTS)
def align_ev_lats(data_dir: Path, lang: Path, model_dir: Path, target: Path, options: LatticesOptions) -> None:
    """Write lattices of the transcripts' pronunciations for chain models, in place of steps/align_fmllr_lats.sh.

    TARGET gets lat.JOB.gz, trans.JOB, fsts.JOB.gz, and a copy of the model with its final.ev. If the model has none,
    one is built.

    \b
    steps_ev/align_ev_lats.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_lats
    """
    aligning = _Aligning(data_dir, lang, model_dir, target, options, reuses_graphs=False)
    acwt = f"--acoustic-scale={options.acoustic_scale}"
    # Kaldi's lattice decoder cannot add transition probabilities, so the graphs hold them, and the aligner adds none.
    flags = ["--transition-scale=0.0", "--self-loop-scale=0.0", acwt, *aligning.beams]
    decoder = ["gmm-latgen-faster", acwt, f"--beam={options.final_beam}", f"--lattice-beam={options.final_beam}"]
    # Determinising by words would keep one pronunciation of each. Pruning on the way costs a tenth of the time, and
    # the pruning at the end gives the same lattice.
    decoder += ["--word-determinize=false", "--prune-interval=1000"]
    decoder += [f"--max-active={options.max_active}", "--allow-partial=false"]

    with workspace(target, RESULTS, resume=options.stage > 0, resumable=True) as work:
        aligning.up_to_transforms(work, graph_flags=options.scale_opts.split(), aligner_flags=flags)
        if options.stage <= 3:
            say("generating lattices with the transforms")
            aligning.last_pass("generate_lattices", decoder, "lat.JOB.gz")
        if options.stage <= 4 and options.generate_ali_from_lats:
            say("taking the lattices' best paths")
            paths = kaldi("lattice-best-path", acwt, "ark:-", "ark:/dev/null", "ark:-")
            command = f"gunzip -c {target}/lat.JOB.gz | {paths} | gzip -c >{work}/ali.JOB.gz"
            aligning.runner.shell(target / "log/generate_alignments.JOB.log", command, aligning.jobs)
            move_results(work, target, aligning.jobs, "ali.JOB.gz")
    report("utils/summarize_warnings.pl", target / "log")
    say("done")


class _Aligning:
    """The stages that the two scripts share. Making one checks the inputs, and writes nothing."""

    def __init__(
        self, data_dir: Path, lang: Path, model_dir: Path, target: Path, options: _Options, reuses_graphs: bool
    ) -> None:
        require_plain_paths(data_dir, lang, target, None if mfa.settings(model_dir) else model_dir)
        require_files(data_dir / "feats.scp", lang / "phones.txt", lang / "phones/optional_silence.csl")
        require_programs(options.cmd, "compile-train-graphs", "gmm-align-compiled", "transform-feats")
        warn_unused_by_methods([options.method])
        space_options(options)
        self.data = DataDir.load(data_dir)
        self.jobs = count_jobs_for(self.data, options.nj, options.find_speakers)
        choice = choose_models(model_dir, options.method, lenient=True)
        require_files(model_dir / "tree")
        refuse_other_model(model_dir, target)
        check_features(self.data, model_dir, choice.si_model.gmm, choice.space)
        check_phones(lang, model_dir)
        if not reuses_graphs:
            require_files(data_dir / "text", lang / "L.fst", lang / "words.txt", lang / "oov.int")
            check_text(self.data, lang / "words.txt")
        elif (made_by := read_integer_file(model_dir / "num_jobs")[0]) != self.jobs:
            raise KaldiEvError(f"--nj is {self.jobs}, and the graphs in {model_dir} are for {made_by} jobs")
        if choice.space:
            opt.warn_unused(f"{model_dir} has a space already", "max_speakers", "space_opts")
        self.lang, self.system, self.target, self.options = lang, model_dir, target, options
        self.space, self.graphs = choice.space, model_dir if reuses_graphs else None
        self.beams = f"--beam={options.beam}", f"--retry-beam={options.retry_beam}"

    def up_to_transforms(self, work: Path, graph_flags: list[str], aligner_flags: list[str]) -> None:
        """Stages 0 to 2. Each leaves its files in `work`, where a later --stage finds them."""
        stage, last_job = self.options.stage, self.jobs
        self.work, self.runner = work, Runner(self.options.cmd.split(), work, self.options.num_threads)
        if mfa.settings(self.system) and not self.space:  # the aligner's model becomes a directory of Kaldi's
            with Outputs() as outputs:
                copy_model_dir(self.system, OutputFolder(work / "model", outputs))
            self.system = work / "model"
        if not (work / f"data/split{last_job}").exists():  # what a failed run left is for another number of jobs
            for path in (*work.glob("*.gz"), *work.glob("trans.*")):
                path.unlink()
        split = split_data(self.data, self.jobs, work / "data", with_text=not self.graphs)
        self.speech = Speech(split, self.jobs, self.system)

        if stage <= 0 and not self.graphs:
            say("compiling training graphs")
            self._compile_graphs(graph_flags)
        self.graphs = self.graphs or (work if (work / f"fsts.{last_job}.gz").exists() else self.target)

        # The first alignments do not outlive a finished run, so stage 2 may have to make them again.
        if stage <= 1 or (stage == 2 and not (work / f"first.{last_job}.gz").exists()):
            say("aligning with the unadapted model")
            aligner = self._aligner(["gmm-align-compiled", *aligner_flags], si_model_path(self.system), "first.JOB.gz")
            self._run("align_pass1", aligner)

        if stage <= 2:
            self._estimate_transforms()
        if not self.space and (work / "final.ev").exists():
            self.space = work / "final.ev"

    def last_pass(self, log_name: str, program: list[str], result: str) -> None:
        """Stage 3: run `program` on the transformed features, and move all the results into the target."""
        work, target = self.work, self.target
        for name in for_each_job("trans.JOB", self.jobs):
            if not (work / name).exists():
                require_files(target / name)
                shutil.copyfile(target / name, work / name)
        by_label = [] if self.options.find_speakers else [f"--utt2spk=ark:{self.speech.split}/JOB/utt2spk"]
        transform = kaldi("transform-feats", *by_label, f"ark:{work}/trans.JOB", "ark:-", "ark:-")
        log_file = self._run(log_name, f"{transform} | {self._aligner(program, self.system / 'final.mdl', result)}")
        done = count_lines(work / "done.JOB", self.jobs)
        check_skipped(done, self.speech.count(), self.options.max_skipped, log_file)

        if not same_bytes(self.system / "final.mdl", target / "final.mdl"):  # these are of the earlier model
            for pattern in ("ali.JOB.gz", "lat.JOB.gz", *(["fsts.JOB.gz"] if self.graphs != target else [])):
                for old in numbered(target, pattern).values():
                    (target / old).unlink()
            (target / "final.ev").unlink(missing_ok=True)
        with Outputs() as outputs:
            copy_model_dir(self.system, OutputFolder(target, outputs), self.lang / "phones.txt")
        if self.space:
            place_space(self.space, target, work)
        move_results(work, target, self.jobs, "trans.JOB", result, *(["fsts.JOB.gz"] if self.graphs == work else []))
        (target / "num_jobs").write_text(f"{self.jobs}\n")

    def _compile_graphs(self, flags: list[str]) -> None:
        lang, split = self.lang, self.speech.split
        numbers, (unknown,) = read_pairs(lang / "words.txt"), read_integer_file(lang / "oov.int")
        for folder in for_each_job(split / "JOB", self.jobs):
            lines = read_lists(folder / "text").items()
            coded = ([utt, *(numbers.get(word, unknown) for word in words)] for utt, words in lines)
            (folder / "text.int").write_bytes(encode_lines(coded))
        inputs = self.system / "tree", self.system / "final.mdl", lang / "L.fst", f"ark:{split}/JOB/text.int"
        disambiguation = f"--read-disambig-syms={lang}/phones/disambig.int"
        compiler = kaldi("compile-train-graphs", disambiguation, *flags, *inputs, "ark:-")
        self.runner.shell(self.target / "log/compile_graphs.JOB.log", compiler + self._into("fsts.JOB.gz"), self.jobs)

    def _estimate_transforms(self) -> None:
        options, runner, logs = self.options, self.runner, self.target / "log"
        model, si_model, chain = self.system / "final.mdl", si_model_path(self.system), Chain.parse(options.method)
        own = labelled = Aligned(self.speech, self.lang, model, si_model, f"{self.work}/first.JOB.gz")
        found, space = None, self.space
        if options.find_speakers:
            say("finding the speakers")
            found = FoundTransforms(find_in_aligned(runner, logs, labelled, space))
            own = regrouped(labelled, found.found.speech)

        (self.work / "final.ev").unlink(missing_ok=True)
        if not space and chain.uses_space:
            say("the model has no final.ev, so building one from the first alignments")
            if space := build_space(runner, logs / "ev", own, options):
                place_space(space, self.work, self.work)
            else:
                log.warning("an eigenspace needs two speakers with speech, so auto estimates the transforms without it")
                options = replace(options, method="auto")

        say("estimating transforms")
        if len(chain.steps) == 1:
            options = replace(options, num_iters=options.num_iters or chain.schedule.aligning_iterations)
        models = ModelFiles(model, si_model, space, silence_phones(self.lang))
        posteriors, output = Evidence(f"ark,s:{labelled.alignments}"), f"ark:{self.work}/trans.JOB"
        job = TransformJob(self.speech, models, options, posteriors, output, threads=options.num_threads)
        estimate_transforms(runner, logs / "fmllr.JOB.log", job, own, found)

    def _aligner(self, program: list[str], model: Path, result: str) -> str:
        """The end of a pipeline, which aligns its features with `model`, and notes each utterance that it did."""
        silence = ":".join(map(str, read_integer_file(self.lang / "phones/optional_silence.csl")))
        boosted = f"gmm-boost-silence --boost={self.options.boost_silence} {silence} {model} - |"
        graphs = f"ark:gunzip -c {self.graphs}/fsts.JOB.gz |"
        aligner = kaldi(*program, boosted, graphs, "ark,s,cs:-", "ark:-", f"ark,t:{self.work}/done.JOB")
        return aligner + self._into(result)

    def _into(self, name: str) -> str:
        return f" | gzip -c >{self.work}/part.JOB && mv {self.work}/part.JOB {self.work}/{name}"

    def _run(self, log_name: str, pipeline: str) -> Path:
        log_file = self.target / f"log/{log_name}.JOB.log"
        self.runner.run(log_file, partial(pipe_features, self.speech, self.system / "final.mdl", pipeline), self.jobs)
        return log_file
