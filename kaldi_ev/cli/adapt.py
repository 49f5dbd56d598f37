"""`kaldi-ev adapt`: adapt to the speakers of a table, for Kaldi's programs to use."""

import logging
from typing import Any

import click

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.cli.speaker_tables import load_method_inputs, read_speakers
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.kaldi.model_dir import check_paired
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.kaldi.voices import VoiceWriter
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.options import AdaptOptions, Between, JobOptions, ModeOptions, TableOptions
from kaldi_ev.pipeline.adapted_table import TableAdapter
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods

log = logging.getLogger(__name__)
_SOURCES = {True: PosteriorSource.FIRST_PASS, False: PosteriorSource.TRANSCRIPT, None: PosteriorSource.UNDECLARED}


def _warn_of_unused_options(values: dict[str, Any]) -> None:
    output, chain = values["output"], Chain.parse(values["method"])
    for_transform = [chain.transform_method] if output == "trans" or values["write_trans"] else []
    warn_unused_by_methods([values["method"], *for_transform], values["incremental"])
    has_first_pass = not (values["incremental"] or values["one_pass"])
    if values["cross_validate"] and not (output == "likes" and values["spk2utt"] and has_first_pass):
        opt.warn_unused("it needs --output=likes, and a first pass over a whole speaker", "cross_validate")
    if values["one_pass"]:
        opt.warn_unused("--one-pass=true reads no posteriors", "input", "first_pass")
    else:
        opt.warn_unused("it needs --one-pass=true", "frame_step")
    if output != "likes":
        opt.warn_unused("it needs --output=likes", "shortlist")
    if output in ("trans", "weights"):
        opt.warn_unused(f"--output={output} holds no model", "final_model")


def _adaptation(inputs: MethodInputs, values: dict[str, Any]) -> Adaptation:
    """The adaptation that gives what --output and --write-trans ask for. Options that conflict are refused."""
    output, method = values["output"], inputs.options.method
    chain = Chain.parse(method)
    source = PosteriorSource.UBM if values["one_pass"] else _SOURCES[values["first_pass"]]
    if values["for_rescoring"]:
        if output != "likes" or source in (PosteriorSource.UBM, PosteriorSource.TRANSCRIPT):
            raise KaldiEvError("--for-rescoring needs --output=likes, and the posteriors of a decoder's lattices")
        source = PosteriorSource.SECOND_PASS
    _warn_of_unused_options(values)
    step = values["frame_step"] if values["one_pass"] else 1
    if output == "weights" and not chain.uses_space:
        raise KaldiEvError(f"--method={method} has no weights; auto, ev, robust-ev, sev and rsw have")
    if chain.uses_space and not inputs.models.eigenspace and (output == "weights" or not values["alignment_model"]):
        raise KaldiEvError(
            f"--method={method} needs an eigenspace, as in --space=final.ev. If the model has none, auto can do "
            "without for all outputs but weights: give final.alimdl, or else the model again, as --alignment-model"
        )
    if output == "trans":
        inputs = inputs.with_options(method=chain.transform_method)
        return Adaptation(inputs, source, VoiceForm.TRANSFORM, ubm_step=step)
    with_transform = bool(values["write_trans"])
    if with_transform and not chain.transforms and output != "likes":
        raise KaldiEvError(f"with --method={method} the output is for untransformed features; drop --write-trans")
    form = VoiceForm.BOTH if output == "likes" or with_transform else VoiceForm.MEANS
    return Adaptation(inputs, source, form, with_transform, step)


@opt.kaldi_command(
    opt.options(AdaptOptions, without="silence_weight"),
    opt.option("space", None, str, "The final.ev to use, or the directory that has it."),
    opt.option("output", "gmm", ("gmm", "mdl", "weights", "likes", "trans"), "What to write, as listed above."),
    opt.option(
        "for-rescoring",
        False,
        bool,
        "With --output=likes, score only the pdfs that the posteriors name. That is enough to rescore the adapted "
        "lattices that the posteriors came from.",
    ),
    opt.option("shortlist", False, bool, "With --output=likes and a large model, score unlikely pdfs only roughly."),
    opt.option(
        "write-trans",
        None,
        str,
        "A wspecifier for the feature transforms too. The models written are then for transformed features.",
    ),
    opt.option("alignment-model", None, str, "A SAT system's final.alimdl.  [default: the one beside --space]"),
    opt.option(
        "final-model",
        None,
        str,
        "Apply the adaptation to this model, which was trained further from MODEL_IN, as by MMI.",
    ),
    opt.options(TableOptions),
    opt.options(ModeOptions, without="per_utt"),
    opt.option(
        "frame-step",
        1,
        Between(1, 100),
        "With --one-pass=true, use only one frame in this many, as long as 1,000 frames are left.",
    ),
    opt.option(
        "first-pass",
        None,
        bool,
        "Whether the posteriors are a decoder's guesses, and not of the right transcript.  "
        "[default: true if frames have several entries]",
    ),
    opt.options(JobOptions),
    opt.arguments("model_in", "feats_rspecifier", kind=str),
    click.argument("rest", nargs=-1, metavar="POST_RSPECIFIER WSPECIFIER"),
)
def command(model_in: str, feats_rspecifier: str, rest: tuple[str, ...], **values: Any) -> None:
    """Adapt to each speaker, and write the result for Kaldi's programs.

    Give speaker-independent features, even on a SAT system. With --one-pass=true, leave out POST_RSPECIFIER.

    \b
    --output=gmm      writes adapted Gaussians, for gmm-latgen-map.
    --output=mdl      writes <speaker>.mdl. WSPECIFIER is then a folder.
    --output=likes    writes log-likelihoods, for latgen-faster-mapped.
    --output=trans    writes fMLLR matrices, for transform-feats.
    --output=weights  writes the eigenvoice weights.
    """
    if len(rest) != (1 if values["one_pass"] else 2):
        wanted = "3 arguments with --one-pass=true" if values["one_pass"] else "4 arguments"
        raise click.UsageError(f"expected {wanted}, and got {len(rest) + 2}", click.get_current_context())
    model = load_model(model_in)
    tally = UtteranceTally(values["max_skipped"])
    adaptation, output = _adaptation(load_method_inputs(model, values), values), values["output"]
    further = load_model(values["final_model"]) if values["final_model"] else None
    if further:
        check_paired(model, further)
    with Outputs() as outputs:
        writer = VoiceWriter(output, rest[-1], further or model, outputs, values["for_rescoring"], values["shortlist"])
        transforms = VoiceWriter("trans", values["write_trans"], model, outputs) if values["write_trans"] else None
        adapter = TableAdapter(adaptation, writer, values["incremental"], further, values["num_threads"])
        posteriors = None if values["one_pass"] else rest[0]
        totals = adapter.write(read_speakers(model, feats_rspecifier, posteriors, values, tally), transforms)
    log.info("%s; %s", tally, totals)
