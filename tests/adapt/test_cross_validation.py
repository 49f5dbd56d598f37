from dataclasses import replace

import numpy as np
import pytest
import slow
from helpers import matrices

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.accumulator import StatsAccumulator

CLASSES = np.arange(24) // 6, np.arange(24) // 2


def adaptation(rough, space, classes=CLASSES, posteriors=PosteriorSource.FIRST_PASS, **options):
    inputs = rough.inputs(space, **{"cross_validate": True, **options})
    return Adaptation(MethodInputs(replace(inputs.models, phone_and_state_of_pdf=classes), inputs.options), posteriors)


@pytest.mark.parametrize(("method", "classes"), [("auto", CLASSES), ("ev", CLASSES), ("ev", ())])
def test_each_utterance_gets_smoothed_map_from_the_others(rough, rough_space, method, classes):
    accent = np.random.default_rng(0).normal(0, 0.5, (24, 3))[rough.gmm.pdf_of]
    utterances = [rough.speak(rough.speaker() + accent, 200, seed) for seed in range(3)]
    adapter = adaptation(rough, rough_space, classes, method=method)
    voice = adapter.adapt(utterances).voice
    model, pdf_of = voice.model(), rough.gmm.pdf_of
    about = Gmm(model.weights, model.means, voice.gmm.variances, model.sizes)
    for utterance, found in zip(utterances, adapter.voices(voice, utterances), strict=True):
        others = [replace(each, feats=voice.features(each.feats)) for each in utterances if each is not utterance]
        count, first = slow.moments(
            [c for each in others for c in slow.frame_clouds(each, model, rough.silence)], about
        )
        expected = np.zeros_like(first)
        levels = [*(labels[pdf_of] for labels in classes), pdf_of, np.arange(len(pdf_of))]
        for labels, tau in zip(levels, (300, 200, 100, 20)[-len(levels) :], strict=True):
            together = labels[:, None] == labels
            expected = slow.map_update(together @ count, together @ first, expected, tau)
        np.testing.assert_allclose(found.offsets() - voice.offsets(), expected, atol=2e-3)
        assert np.abs(expected).max() > 0.1 and found.transform is voice.transform and found.widened is voice.widened


@pytest.mark.parametrize(
    ("size", "changes"),
    [(1, {}), (2, {"cross_validate": False}), (2, {"method": "si"}), (2, {"posteriors": PosteriorSource.UBM})],
)
def test_with_nothing_to_cross_validate_the_voice_stays(rough, rough_space, size, changes):
    adapter, utterances = adaptation(rough, rough_space, **changes), [rough.speak(1, 50)] * size
    voice = adapter.adapt(utterances).voice
    assert list(adapter.voices(voice, utterances)) == [voice] * size


@pytest.mark.parametrize(
    ("method", "posteriors", "crossed"),
    [
        ("auto", PosteriorSource.FIRST_PASS, True),
        ("auto", PosteriorSource.TRANSCRIPT, False),
        ("ev", PosteriorSource.FIRST_PASS, False),
    ],
)
def test_by_default_it_follows_auto_without_a_transcript(rough, rough_space, method, posteriors, crossed):
    adapter = adaptation(rough, rough_space, posteriors=posteriors, method=method, cross_validate=None)
    utterances = [rough.speak(1, 50, seed) for seed in range(2)]
    voice = adapter.adapt(utterances).voice
    assert (voice not in list(adapter.voices(voice, utterances))) == crossed


def test_every_utterance_is_accumulated_twice_however_many_there_are(rough, rough_space, monkeypatch):
    adapter, utterances = adaptation(rough, rough_space), [rough.speak(1, 20, seed) for seed in range(30)]
    voice, frames, accumulate = adapter.adapt(utterances).voice, [], StatsAccumulator.accumulate

    def counted(self, *given):
        frames.extend(len(batch.feats()) for batch in self._batches)
        return accumulate(self, *given)

    monkeypatch.setattr(StatsAccumulator, "accumulate", counted)
    assert len(list(adapter.voices(voice, utterances))) == 30 and sum(frames) == 2 * 30 * 20


def test_a_pdfs_classes_are_its_phone_in_any_position_and_its_state(tri1, shared):
    transitions = load_model(tri1).transitions
    phones, states = transitions.phone_and_state_of_pdf
    sets = (shared / "an4/data/lang/phones/sets.int").read_text().splitlines()
    for line in sets:
        assert np.array_equal(
            *(np.flatnonzero(phones == int(line.split()[0])), transitions.pdfs_of([*map(int, line.split())]))
        )
    assert len({*zip(phones, states, strict=True)}) == len({*states}) > 2.5 * len(sets)


def test_the_commands_use_it_or_say_why_not(cli, an4, golden, tmp_path):
    common = "adapt", "--space=exp/tri1_ev/final.ev", f"--spk2utt=ark:{golden}/spk2utt"
    tables = "exp/tri1_ev/final.mdl", f"ark:{golden}/feats.delta.ark", f"ark:{golden}/post.ark"
    for wanted in ("true", "false"):
        log = cli.ok(*common, f"--cross-validate={wanted}", "--output=likes", *tables, f"ark:{tmp_path}/{wanted}").err
        assert "WARNING" not in log
    cli.ok(*common, "--output=likes", *tables, f"ark:{tmp_path}/default")
    assert (tmp_path / "default").read_bytes() == (tmp_path / "true").read_bytes()
    assert "WARNING" not in cli.ok(*common, "--cross-validate=false", *tables, f"ark:{tmp_path}/gmm").err
    crossed, plain = matrices(tmp_path / "true"), matrices(tmp_path / "false")
    assert list(crossed) == list(plain) and all(np.abs(crossed[key] - plain[key]).mean() > 0.1 for key in plain)
    assert "--cross-validate is ignored" in cli.ok(*common, "--cross-validate=true", *tables, f"ark:{tmp_path}/gmm").err
