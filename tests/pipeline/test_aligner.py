"""Our aligner against Kaldi's alignments, and the times that come from it."""

from pathlib import Path

import numpy as np
import pytest
from helpers import matrices, shell, subset
from praatio import textgrid

from kaldi_ev import KaldiEvError, Voice
from kaldi_ev.files.text import read_lists, read_phones
from kaldi_ev.kaldi.context_tree import ContextTree
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.pipeline.aligner import Aligner
from kaldi_ev.tables.posterior_tables import read_alignment
from kaldi_ev.tables.table_reader import read_all


@pytest.fixture
def aligned(golden, tri1, shared):
    """An aligner, and each golden utterance's word-ids, features and pdf-ids."""
    model, text = load_model(tri1), read_lists(shared / "an4/data/test/text")
    aligner = Aligner(tri1.parent, model, shared / "an4/data/lang")
    paths = read_all(f"ark:{golden}/ali.ark", read_alignment)
    numbers = aligner.lexicon.vocabulary.numbers
    speech = {
        key: ([n for _, n in numbers(text[key])], feats, model.transitions.ids.pdf[paths[key].label])
        for key, feats in matrices(golden / "feats.delta.ark").items()
    }
    return aligner, Voice(model.gmm), speech


def test_the_alignments_are_nearly_kaldis(aligned):
    aligner, voice, speech = aligned
    same = [aligner.path(words, voice.likes(feats)).pdfs == pdfs for words, feats, pdfs in speech.values()]
    assert np.concatenate(same).mean() > 0.93  # Kaldi's has the model's transitions, and ours the topology's


def test_a_path_of_pdfs_gives_kaldis_phones(aligned, golden):
    aligner, _, speech = aligned
    for key, phones in read_lists(golden / "ali.phone.txt").items():
        spans = aligner.spans(speech[key][0], speech[key][2])
        assert [str(span.unit.phone) for span in spans for _ in range(span.start, span.end)] == phones


def test_too_few_frames_have_no_alignment(aligned):
    aligner, voice, speech = aligned
    words, feats, _ = speech["fcaw-an406"]
    assert not aligner.path(words, voice.likes(feats[:30])).is_whole


def test_a_tree_as_text_is_the_same_and_a_cut_one_is_refused(kaldi_programs, tri1, tmp_path):
    shell(f"copy-tree --binary=false {tri1.parent}/tree {tmp_path}/tree")
    questions = np.random.default_rng(0).integers([0, 1, 0, 0], [99, 99, 99, 3], (500, 4)).tolist()
    trees = (ContextTree.load(folder / "tree") for folder in (tmp_path, tri1.parent))
    text, binary = ([tree.pdf(tuple(window), state) for *window, state in questions] for tree in trees)
    assert text == binary
    assert len(set(text)) > 100
    (tmp_path / "tree").write_bytes((tri1.parent / "tree").read_bytes()[:-99])
    with pytest.raises(KaldiEvError, match="truncated"):
        ContextTree.load(tmp_path / "tree")


def test_textgrids_have_kaldis_phones_at_their_places_in_the_recording(cli, kaldi_programs, an4, tmp_path):
    data = subset("data/train", tmp_path / "data", lambda utt, _: utt in ("fash-an251", "fbbh-an86"))
    (data / "segments").write_text("fash-an251 talk 0 2\nfbbh-an86 talk 10 20\n")
    cli.ok("textgrids", data, "data/lang", "exp/tri3_ali", tmp_path)
    grid = textgrid.openTextgrid(str(tmp_path / "talk.TextGrid"), includeEmptyIntervals=False)
    assert [each.label for each in grid.getTier("fbbh - words").entries] == read_lists(data / "text")["fbbh-an86"]
    ctm = shell("gunzip -c exp/tri3_ali/ali.1.gz | ali-to-phones --ctm-output exp/tri3_ali/final.mdl ark:- -").stdout
    names = read_phones(Path("data/lang/phones.txt"))
    rows = (line.split() for line in ctm.splitlines() if line.startswith("fbbh-an86 "))
    theirs = [(round(10 + float(row[2]), 2), names[int(row[4])][:-2]) for row in rows if names[int(row[4])] != "SIL"]
    assert [(each.start, each.label) for each in grid.getTier("fbbh - phones").entries] == theirs
