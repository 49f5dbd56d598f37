"""--help, whose examples run, and `info` on what they write."""

import re
import shlex

import pytest
from helpers import ROOT, shell

from kaldi_ev.evaluate.synthetic import write_corpus
from kaldi_ev.methods.chain import known_methods
from kaldi_ev.usage.help import EXAMPLES


def test_every_commands_example_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people, scripts = cli.ok("--help").out.split("Main commands:")[1].split("Commands for your own scripts:")
    assert set(re.findall(r"^  ([a-z-]+) ", people + scripts, re.MULTILINE)) == {*EXAMPLES, "transcribe"}
    assert "  decode " in people and "  acc-train " in scripts
    for name in EXAMPLES:
        shown = cli.ok(name, "--help").out
        assert "<=" not in shown and "RANGE" not in shown
        cli.ok(*shlex.split(re.search(rf"^  kaldi-ev ({name} .*)", shown, re.MULTILINE)[1]))
    assert "entries 520\ndimension 13\n" in cli.ok("info", "stats.all").out
    assert "matrices\nentries 480\nrows 13\ncolumns 14\n" in cli.ok("info", "trans").out
    cli.ok("feats", "exp/mono_ev", "data/test", "ark,scp:exp/mono_ev/feats.ark,exp/mono_ev/feats.scp")
    kinds = {path.name: cli.ok("info", path).out for path in (tmp_path / "exp/mono_ev").rglob("*") if path.is_file()}
    expected = {".kaldi-ev": "ledger", "hyp.txt": "hypotheses", "feats.scp": "index", "final.mdl": "gaussians 78"}
    assert all(words in kinds[name] for name, words in expected.items())
    (tmp_path / "exp/mono_ev/decode/hyp.txt").write_text("mine")
    cli.fails("info", "exp/mono_ev/decode/hyp.txt", saying="hyp.txt")


def test_the_example_of_transcribe_runs_in_a_clone(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    (line,) = re.findall(r"^ +kaldi-ev (transcribe .*)", cli.ok("transcribe", "--help").out, re.MULTILINE)
    assert "memo FOUR ONE TWO NINE SEVEN THREE\n" in cli.ok(*line.split()).out


@pytest.mark.parametrize("name", ["export", "adapt", "acc-stats", "sum-stats", "est-space"])
def test_an_example_on_tables_makes_its_own_inputs(cli, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    write_corpus(tmp_path, 0)
    *earlier, last = re.findall(r"^  kaldi-ev (.*)", cli.ok(name, "--help").out, re.MULTILINE)
    for line in (EXAMPLES["train"], *earlier, last):
        cli.ok(*shlex.split(line))
    assert last.startswith(name)


def test_no_line_of_help_ends_inside_an_options_name(cli):
    assert [name for name in EXAMPLES if re.search(r"-\n", cli.ok(name, "--help").out)] == []


def test_common_options_come_first_and_each_method_has_a_line(cli):
    shown = cli.ok("decode", "--help").out
    places = [shown.index(words) for words in ("Example", "--method=", "--per-utt=", "Search:", "--sev-trigger=X")]
    assert places == sorted(places) and "[default: 13.0]" in shown
    assert all(re.search(rf"^  {name}  +\w+,? \w+", shown, re.MULTILINE) for name in known_methods())


def test_a_scripts_help_has_its_purpose_and_then_its_options_by_kind():
    shown = shell("kaldi-ev step decode_ev.sh --help").stdout
    order = "Decode with", "--nj 8", "--method=", "Search:", "--beam=", "--sev-trigger=", "--retry-beam="
    places = [shown.index(words) for words in order]
    assert places == sorted(places)


@pytest.mark.parametrize("form", ["ark", "ark,t"])
@pytest.mark.parametrize(
    ("output", "words"), [("weights", "length 39"), ("gmm", "gaussians 78"), ("likes", "columns 39")]
)
def test_info_describes_each_output(cli, here, form, output, words):
    (here / "few").write_text("one test00-00\ntwo test01-00\n")
    tables = "exp/ev/final.mdl", "ark:feats/test.ark", f"{form}:out"
    cli.ok("adapt", "--space=exp/ev", "--one-pass", "--spk2utt=ark:few", f"--output={output}", *tables)
    shown = cli.ok("info", "out").out
    assert "entries 2\n" in shown and f"{words}\n" in shown
