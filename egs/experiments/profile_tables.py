"""The manual's tables on enrolment and on audio, in the form of those in tabulation.py."""

from __future__ import annotations

from bench import Row, kept
from enrolment import AMOUNTS, CHANGED, KALDIS, UNTRANSCRIBED
from streaming import AMOUNT, SIDES
from tabulation import AN4, KINDS_OF_SPEECH, LIBRISPEECH, NONE, OCEAN, Rows, shown_p, stored
from transcribing import FORMATS

from kaldi_ev.evaluate.scoring import Score

SETS = {"Common Voice": (LIBRISPEECH, "cv"), "LibriSpeech": (LIBRISPEECH, "dev"), OCEAN: (OCEAN, "dev")}
_CHANGE = "Relative change", "p"


def enrolled(place: tuple[str, str], amount: int, system: str) -> Score:
    """The score of a stored run on a corpus and its set, `place`."""
    return stored(place[0], f"enrolment.{place[1]}.{amount}.{system}").score


def _best_of_kaldi(place: tuple[str, str], amount: int) -> Score:
    return min((enrolled(place, amount, system) for system in KALDIS), key=lambda score: score.rate)


def _against(ours: Score, theirs: Score) -> Row:
    """Our rate, and the cells under _CHANGE."""
    return f"**{ours.rate:.2f}**", f"{ours.rate / theirs.rate - 1:+.1%}", shown_p(ours, theirs)


def first_screen() -> Rows:
    """The README's three headline figures."""
    yield "Speech", "Adapted on", "Kaldi's best", "kaldi_ev"
    for test_set, title in (("cv", "Common Voice"), ("phone", "by telephone")):
        theirs, ours = (stored(LIBRISPEECH, f"conditions.{test_set}.cold.{name}").score for name in ("basis", "auto"))
        yield title, "the utterance itself", f"{theirs.rate:.1f}", f"**{ours.rate:.1f}**"
    theirs, ours = _best_of_kaldi(SETS["Common Voice"], 2), enrolled(SETS["Common Voice"], 2, "profile-only")
    yield "Common Voice", "two earlier sentences", f"{theirs.rate:.1f}", f"**{ours.rate:.1f}**"


def profile_only() -> Rows:
    """The errors of one search with each side's adaptation from the enrolled speech."""
    yield "Set", "Sentences", "Unadapted", "fMLLR", "Basis fMLLR", "MAP", "`--profile-only true`", *_CHANGE
    for title, place in SETS.items():
        for amount in AMOUNTS:
            theirs = (f"{enrolled(place, amount, system).rate:.2f}" for system in KALDIS)
            ours = enrolled(place, amount, "profile-only")
            yield title, amount, *theirs, *_against(ours, _best_of_kaldi(place, amount))


def untranscribed() -> Rows:
    """The errors of a profile that had no transcripts, against one that had."""
    yield "Set", "With transcripts", "Without", *_CHANGE
    for title, place in SETS.items():
        usual = enrolled(place, 2, "profile-only")
        yield title, f"{usual.rate:.2f}", *_against(enrolled(place, 2, UNTRANSCRIBED), usual)


def profile_refined() -> Rows:
    """The errors of adapting to each utterance, with the profile as the prior and without."""
    yield "Set", "Sentences", "The utterance alone", "With the profile", *_CHANGE
    for title, place in (SETS | {KINDS_OF_SPEECH[name]: (LIBRISPEECH, name) for name in CHANGED}).items():
        for amount in AMOUNTS:
            alone = enrolled(place, amount, "alone")
            yield title, amount, f"{alone.rate:.2f}", *_against(enrolled(place, amount, "refined"), alone)


def streaming() -> Rows:
    """The errors of Kaldi's online decoder, with its own adaptation and with an exported model."""
    yield "Set", "Kaldi's own adaptation", "The exported model", *_CHANGE
    for title, place in SETS.items():
        theirs, ours = (enrolled(place, AMOUNT, side) for side in SIDES)
        yield title, f"{theirs.rate:.2f}", *_against(ours, theirs)


def profile_cost() -> Rows:
    """What a profile takes to make and to keep, and the CPU time of decoding with it."""
    yield "Set", "Making a profile", "Its size", "Kaldi's unadapted search", "`--profile-only true`", "Ratio"
    for title, (corpus, test_set) in SETS.items():
        ((_, seconds, size, theirs, ours),) = (row for row in kept(f"enrolment-cost-{corpus}") if row[0] == test_set)
        decodes = (f"{float(each):.0f} s" for each in (theirs, ours))
        yield title, f"{seconds} s", f"{size} MB", *decodes, f"{float(ours) / float(theirs):.2f}"


def audio_features() -> Rows:
    """How far our features lie from Kaldi's."""
    yield "Features", "Frames within 0.001 (%)", "Largest difference"
    yield from kept("transcribing-features")


def audio_formats() -> Rows:
    """The errors and the word times of `transcribe`, in each format."""
    yield "Input", "Word errors (%)", "p", "Times within 20 ms (%)"
    baseline = stored(AN4, "transcribing.decode").score
    yield "Kaldi's features, by `kaldi-ev decode`", f"{baseline.rate:.2f}", NONE, NONE
    for name, share in kept("transcribing-formats"):
        score = stored(AN4, f"transcribing.{name}").score
        yield FORMATS[name][0], f"{score.rate:.2f}", shown_p(score, baseline), share


def audio_hour() -> Rows:
    """The time and the memory for one long file."""
    yield "Audio", "Program", "CPU time", "Times faster than real time", "Memory"
    for seconds, *costs, _ in kept("transcribing-hour"):
        for program, (cpu, megabytes) in (("`kaldi-ev transcribe`", costs[:2]), ("Kaldi's scripts", costs[2:])):
            speed = f"{float(seconds) / float(cpu):.0f}"
            yield f"{float(seconds) / 60:.0f} minutes", program, f"{cpu} s", speed, f"{float(megabytes):,.0f} MB"


_ENROLMENT = first_screen, profile_only, untranscribed, profile_refined, streaming, profile_cost
TABLES = {each.__name__: each for each in (*_ENROLMENT, audio_features, audio_formats, audio_hour)}
