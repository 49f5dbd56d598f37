"""Transcripts get the words of the Montreal Forced Aligner, and those words' phones."""

# ruff: noqa: RUF001

import json
import logging
import os
import subprocess
import time
import zipfile

import pytest
from helpers import ROOT

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_keyed, read_lists
from kaldi_ev.kaldi.mfa_words import Tokeniser, WordSettings
from kaldi_ev.steps.mfa_inputs import write_inputs

STORED = ROOT / "tests/data/mfa/words"
# Where the aligner has an unknown word and we find the dictionary's: what it gives, and what we give in its place.
DIFFERENCES = {
    "line043": ("a m", "a.m."),  # an entry with punctuation in it
    "line191": ("mr", "mr."),
    "line192": ("twenty‐seven", "twenty seven"),  # NFKC changes the no-break hyphen into one that it does not list
    "line193": ("_really_", "really"),  # punctuation that it does not list
    "line194": ("• ", ""),
    "line195": ("पानी-पूरी", "पानी पूरी"),  # it splits no compound after a vowel sign
    "line196": ("आया॥", "आया"),  # more punctuation that it does not list
    "line197": ("الولد؛", "الولد"),
    "line198": ("ήρθε·", "ήρθε"),
    "line199": ("《世界》", "世界"),
    "line200": ("ընկեր։", "ընկեր"),
}
DICTIONARY = """\
पानी P AA N IY
पान P AA N
noise N OW Z
[cough] K AO F
we've W IY V
twenty T W EH N T IY
seven S EH V AH N
yes Y EH S
no N OW
l' L
'll AH L
cafe\u0301 K AE F EY
Rome R OW M
mr. M IH S T ER
§ S EH K
"""


class Inputs:
    """What write_inputs makes of some transcripts, in the folder `out`."""

    def __init__(self, folder, text, dictionary=DICTIONARY, **meta):
        with zipfile.ZipFile(STORED.parent / "sat.zip") as archive:
            archive.extractall(folder)
        path = folder / "sat/meta.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | meta))
        (folder / "text").write_text(text, "utf-8")
        (folder / "dictionary").write_text(dictionary, "utf-8")
        self.out = folder / "out"
        write_inputs(folder / "sat", folder / "dictionary", folder, self.out)
        self.lexicon = {}
        for line in (self.out / "dict/lexiconp.txt").read_text("utf-8").splitlines():
            word, _, *phones = line.split(" ")
            self.lexicon.setdefault(word, []).append(" ".join(phones))
        self.text = read_keyed(self.out / "text")

    def phones(self, transcript):
        return " ".join(self.lexicon.get(token, ["spn"])[0] for token in transcript.split(" "))


def test_200_lines_get_the_aligners_words():
    settings = WordSettings()
    tokeniser = Tokeniser(map(settings.normal_form, read_keyed(STORED / "dictionary.txt")), settings)
    expected = read_keyed(STORED / "expected")
    for key, (theirs, ours) in DIFFERENCES.items():
        assert theirs in expected[key]
        expected[key] = expected[key].replace(theirs, ours)
    assert len(expected) == 200
    assert {key: " ".join(tokeniser.words(line)) for key, line in read_keyed(STORED / "text").items()} == expected


def test_the_new_transcripts_of_200_lines_have_the_phones_of_the_aligners_words(tmp_path):
    inputs = Inputs(tmp_path, (STORED / "text").read_text("utf-8"), (STORED / "dictionary.txt").read_text("utf-8"))
    phones = {WordSettings().normal_form(word): said for word, said in read_keyed(STORED / "dictionary.txt").items()}
    for key, words in read_lists(STORED / "expected").items():
        if words and key not in DIFFERENCES:
            assert inputs.phones(inputs.text[key]) == " ".join(phones.get(word, "spn") for word in words), key


def test_the_stored_words_are_the_aligners():
    conda = os.environ.get("KALDI_EV_MFA") or pytest.skip("needs the aligner: set KALDI_EV_MFA to its environment")
    environment = os.environ | {"PATH": f"{conda}/bin:{os.environ['PATH']}"}
    printed = subprocess.check_output([f"{conda}/bin/python", STORED / "remake.py"], env=environment)
    assert printed == (STORED / "expected").read_bytes()


@pytest.mark.parametrize(
    ("typed", "rewritten", "phones"),
    [
        ("पानी।", "पानी।", "P AA N IY"),
        ("[noise]", "[noise]", "spn"),
        ("[Cough].", "[Cough].", "K AO F"),
        ("We’ve", "We’ve", "W IY V"),
        ("twenty-seven", "twenty seven", "T W EH N T IY S EH V AH N"),
        ("yes,no", "yes no", "Y EH S N OW"),
        ("twenty-zork", "twenty zork", "T W EH N T IY spn"),
        ("L’yes Rome'll", "l' yes rome 'll", "L Y EH S R OW M AH L"),
        ("CAF\u00c9", "CAF\u00c9", "K AE F EY"),
        ("Mr. §", "Mr. §", "M IH S T ER S EH K"),
        ("yes-no No", "yes no No", "Y EH S N OW N OW"),
    ],
)
def test_typed_and_new_transcripts_get_the_same_phones(tmp_path, caplog, typed, rewritten, phones):
    inputs = Inputs(tmp_path, f"a {typed}\n")
    assert inputs.text == {"a": rewritten}
    assert inputs.phones(rewritten) == phones
    assert inputs.phones(typed) == phones
    assert "wrong phones" not in caplog.text


@pytest.mark.parametrize(
    ("typed", "words"),
    [("'we've", ["we've"]), ("[uh-huh]", ["[uh-huh]"]), ("you'd've", ["you", "'d", "'ve"])],
)
def test_stray_quotes_listed_brackets_and_two_clitics(typed, words):
    tokeniser = Tokeniser(["we've", "we", "you", "'d", "'ve", "[uh-huh]"], WordSettings())
    assert tokeniser.words(typed) == words


def test_punctuation_alone_is_no_word_or_else_a_pause(tmp_path):
    inputs = Inputs(tmp_path, "a yes — no\n")
    assert inputs.text == {"a": "yes no"}
    assert inputs.lexicon["—"] == ["sil"]


@pytest.mark.parametrize(
    ("typed", "rewritten"),
    [("Yes [a noise here]", "Yes [bracketed]"), ("Yes\u00a0! No", "yes No"), ("<s> Yes", "<unk> Yes")],
)
def test_what_no_entry_can_mend_is_named(tmp_path, caplog, typed, rewritten):
    inputs = Inputs(tmp_path, f"fine yes\nodd {typed}\n")
    assert inputs.text["odd"] == rewritten
    assert caplog.messages[-1].endswith(f"{inputs.out}/text in its place, or these utterances get wrong phones: odd")


def test_a_word_of_the_aligner_stands_for_itself_in_the_new_transcripts(tmp_path):
    inputs = Inputs(tmp_path, "a [a noise]\n", dictionaries={"bracketed_word": "!noise"})
    assert inputs.phones(inputs.text["a"]) == "spn"


def test_entries_that_differ_in_case_are_one_word(tmp_path):
    inputs = Inputs(tmp_path, "a polish\n", "Polish P OW L\npolish P AA L\n")
    assert inputs.lexicon["polish"] == ["P OW L", "P AA L"]


def test_a_compound_has_every_pronunciation_of_its_parts(tmp_path):
    inputs = Inputs(tmp_path, "a a-b\n", "a 0.5 AH\na EY\nb B IY\nb B\n")
    assert sorted(inputs.lexicon["a-b"]) == ["AH B", "AH B IY", "EY B", "EY B IY"]


def test_a_long_compound_has_few_pronunciations_and_the_likeliest(tmp_path):
    token = "-".join("a" * 12)
    inputs = Inputs(tmp_path, f"a {token}\n", "a 0.5 AH\na EY\n")
    assert len(inputs.lexicon[token]) == 64
    assert " ".join(["EY"] * 12) in inputs.lexicon[token]


@pytest.mark.parametrize("unit", ["(yes ", "yes,", "yes-", "'yes ", "-"])
def test_a_very_long_line_takes_little_time(tmp_path, unit):
    start = time.process_time()
    Inputs(tmp_path, f"a {unit * 50_000}\n")
    assert time.process_time() - start < 10


def test_unknown_words_are_counted_and_listed(tmp_path, caplog):
    inputs = Inputs(tmp_path, "a Quux yes Zork, [noise]\nb zork no-zork !\n")
    assert (inputs.out / "unknown_words.txt").read_text() == "zork 3\nquux 1\n"
    assert "4 of 7 words (57.1%) are unknown" in caplog.text


def test_no_unknown_words_is_said_too(tmp_path, caplog):
    caplog.set_level(logging.INFO, "kaldi_ev")
    inputs = Inputs(tmp_path, "a yes no\n")
    assert "0 of 2 words are unknown" in caplog.text
    assert (inputs.out / "unknown_words.txt").read_text() == ""


def test_an_utterance_with_no_words_is_kept_and_named(tmp_path, caplog):
    inputs = Inputs(tmp_path, "a yes\nb ...\nc\n")
    assert inputs.text == {"a": "yes", "b": "", "c": ""}
    assert "have no words, and count as silence: b c" in caplog.text


def test_the_models_special_words_are_used(tmp_path):
    recorded = {"oov_word": "<oov>", "bracketed_word": "<other>", "laughter_word": "<ha>"}
    inputs = Inputs(tmp_path, "a [x y] [lg]\n", "<ha> HH AA\n", dictionaries=recorded)
    assert inputs.text == {"a": "<other> [lg]"}
    assert inputs.lexicon["[lg]"] == ["HH AA"]
    assert inputs.lexicon["<oov>"] == ["spn"]


@pytest.mark.parametrize(("marker", "words"), [("'", "l' yes"), ("’", "l’ yes"), (None, "l'yes")])
def test_the_models_clitic_marker_is_used(tmp_path, marker, words):
    assert Inputs(tmp_path, "a l'yes\n", dictionaries={"clitic_marker": marker}).text == {"a": words}


@pytest.mark.parametrize(
    ("meta", "warned"),
    [
        ({"language": "japanese"}, True),
        ({"language": "thai", "tokenization": "th"}, True),
        ({"language": "korean", "tokenization": "simple"}, False),
        ({"language": "french"}, False),
    ],
)
def test_a_language_with_its_own_tokeniser_gets_a_warning(tmp_path, caplog, meta, warned):
    Inputs(tmp_path, "a yes\n", **meta)
    assert ("with a tokeniser that we lack" in caplog.text) == warned


def test_a_silence_value_that_is_no_number_is_refused(tmp_path):
    with pytest.raises(KaldiEvError, match='silence_probability cannot be "high"'):
        Inputs(tmp_path, "a yes\n", silence_probability="high")
