"""The config files, dictionary directory and transcripts that Kaldi needs for a Montreal Forced Aligner model."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from kaldi_ev.audio.extractor import Configs
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import encode_configs, encode_lines, encode_lists, read_lists
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.mfa_dictionary import Lexicon, read_dictionary
from kaldi_ev.kaldi.mfa_features import feature_configs
from kaldi_ev.steps.mfa_transcripts import Transcripts

log = logging.getLogger(__name__)
Tables = dict[str, Iterable[Iterable[object]]]  # the rows of files, by name
_UNKNOWN_WORDS = "unknown_words.txt"
_NEARLY_NEVER = 0.0001  # Kaldi takes the logarithm of a silence probability, and of its complement


def write_inputs(
    model_dir: Path, dictionary: Path, data: Path, target: Path, speech: Path | None = None
) -> tuple[str, list[str], Configs]:
    """Write conf, dict, text and unknown_words.txt into `target`. dict is for the transcripts of the directory `data`.

    Returns the unknown word, the options for utils/prepare_lang.sh, and those in conf. `speech` is what `data` lists.
    """
    require(model_dir, "final.mdl", "a model directory")
    if not (model := mfa.settings(model_dir)):
        raise KaldiEvError(f"{model_dir.name} is not a model of the Montreal Forced Aligner: it has no meta.json")
    if not model.phones:
        raise KaldiEvError(f"{model_dir.name} has no phones.txt, and its meta.json does not tell its phones")
    names = [name for number, name in sorted(model.phones.items()) if number]
    by_position = any(name.endswith("_B") for name in names)
    phones = dict.fromkeys(re.sub(r"_[BEIS]$", "", name) if by_position else name for name in names)
    silences = [name for name in model.silence_names if name in phones]
    if len(silences) < 2:
        raise KaldiEvError(f"{model_dir.name} lacks the phones {' and '.join(model.silence_names[:2])}")

    has_text = present(data / "text")
    transcripts = Transcripts(
        read_lists(data / "text") if has_text else {},
        read_dictionary(dictionary, phones),
        model.word_settings,
        silence=silences[0],
        noise=silences[1],
    )
    unknown = transcripts.unknown()
    tables: Tables = {
        **_lexicon_tables(transcripts.lexicon(), model),
        "silence_phones.txt": [[name] for name in silences],
        "optional_silence.txt": [silences[:1]],
        "nonsilence_phones.txt": [[name] for name in phones if name not in silences],
        "extra_questions.txt": [],
        "phones.txt": [*((name, n) for n, name in sorted(model.phones.items())), ("#0", max(model.phones) + 1)],
    }
    with Outputs() as outputs:
        for name, rows in tables.items():
            outputs.put(target / "dict" / name, encode_lines(rows))
        outputs.put(target / "dict/final.mdl", (model_dir / "final.mdl").read_bytes())
        for name, contents in encode_configs(feature_configs(model)).items():
            outputs.put(target / "conf" / name, contents)
        outputs.put(target / _UNKNOWN_WORDS, encode_lines(unknown.most_common()))
        if has_text:
            outputs.put(target / "text", encode_lists(transcripts.text))

    if model.own_tokeniser:
        log.warning(
            "the aligner finds the words of this model's language, %s, with a tokeniser that we lack. "
            "The transcripts must already have spaces between the words, as the dictionary divides them",
            model.own_tokeniser,
        )
    shown = speech if speech and speech != data else data / "text"
    _report_unknown(unknown, sum(map(len, transcripts.words.values())), shown, target / _UNKNOWN_WORDS)
    _report_utterances(transcripts, data, shown, target)
    flags = [
        "--position-dependent-phones",
        str(by_position).lower(),
        "--phone-symbol-table",
        f"{target}/dict/phones.txt",
    ]
    return model.word_settings.oov_word, flags, feature_configs(model)


def _lexicon_tables(lexicon: Lexicon, model: mfa.MfaSettings) -> Tables:
    """The files that give prepare_lang.sh the pronunciations, and the probabilities of silence around them."""
    usual = model.silence_value("silence_probability", 0.5)
    plain = []
    with_silence = []
    for word, ways in lexicon.items():
        for phones, weights in ways.items():
            silence_after = _uncertain(weights.silence_after or usual)
            plain.append((word, weights.probability, *phones))
            with_silence.append((word, *weights._replace(silence_after=silence_after), *phones))
    ends = [
        ("<s>", _uncertain(model.silence_value("initial_silence_probability", 0.5))),
        ("</s>_s", model.silence_value("final_silence_correction", 1.0) or 1.0),
        ("</s>_n", model.silence_value("final_non_silence_correction", 1.0) or 1.0),
        ("overall", _uncertain(usual)),
    ]
    return {"lexiconp.txt": plain, "lexiconp_silprob.txt": with_silence, "silprob.txt": ends}


def _uncertain(probability: float) -> float:
    return min(max(probability, _NEARLY_NEVER), 1 - _NEARLY_NEVER)


def _report_unknown(unknown: Counter[str], total: int, text: Path, listed: Path) -> None:
    """Say how many of the `total` words were unknown, also if none was."""
    if not unknown:
        log.info("%s: 0 of %d words are unknown to the dictionary", text, total)
        return
    commonest, _ = unknown.most_common(1)[0]
    log.warning(
        "%s: %d of %d words (%.1f%%) are unknown to the dictionary, such as '%s', and are aligned as spoken noise. "
        "%s lists them",
        *(text, unknown.total(), total, 100 * unknown.total() / total, commonest, listed),
    )


def _report_utterances(transcripts: Transcripts, data: Path, text: Path, target: Path) -> None:
    """Name the utterances that have no words, and those that a user without audio cannot align as they are typed."""
    if empty := [utterance for utterance, words in transcripts.words.items() if not words]:
        log.warning("%s: these utterances have no words, and count as silence: %s", text, " ".join(empty))
    if not present(data / "wav.scp") and (misread := transcripts.misread()):
        log.warning(
            "Kaldi reads %s word by word, so brackets or quotes around several words, or unusual spaces, mislead it. "
            "Use %s in its place, or these utterances get wrong phones: %s",
            *(text, target / "text", " ".join(misread)),
        )
