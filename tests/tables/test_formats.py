"""Every form of table reads as Kaldi means it, and round-trips."""

import struct

import kaldiio
import numpy as np
import pytest
from helpers import matrices, shell, source_of
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.tables import matrices as m
from kaldi_ev.tables.posterior_tables import READERS, read_posteriors
from kaldi_ev.tables.table_reader import Table, read_all
from kaldi_ev.tables.table_writer import TableWriter

FLOATS = st.floats(width=32, allow_nan=False)
FRAMES = st.lists(st.lists(st.tuples(st.integers(1, 10**6), st.floats(0, 1, width=32)), max_size=30), max_size=8)


def assert_same(ours, expected, **tolerance):
    assert list(ours) == list(expected)
    for key in expected:
        np.testing.assert_allclose(ours[key], expected[key], **tolerance)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        *((f"ark:{name}.ark", f"{name}.expected.ark") for name in ("cm", "cm2", "cm3")),
        *((spec, "plain.ark") for spec in ("ark,t:text.ark", "ark:double.ark", "scp,p:plain.scp")),
        *((spec, "plain.ark") for spec in ("ark,s,cs:cat plain.ark |", "scp:cat plain.scp|", "ark:gzip <plain.ark|")),
        ("scp:ranges.scp", "ranges.expected.ark"),
    ],
)
def test_matrix_forms(inputs, monkeypatch, spec, expected):
    monkeypatch.chdir(inputs)
    assert_same(read_all(spec, m.read_matrix), matrices(expected), atol=2e-5, rtol=1e-6)


@pytest.mark.parametrize("spec", ["ark:gunzip -c {}/ali.text.gz|", "ark:{}/ali.binary.gz"])
def test_alignment_forms(inputs, golden, spec):
    assert_same(read_all(spec.format(inputs), m.read_integers), read_all(f"ark:{golden}/ali.ark", m.read_integers))


def test_short_entries(inputs):
    table = read_all(f"ark:{inputs}/short-entries.ali.txt", m.read_integers)
    assert {key: list(value) for key, value in table.items()} == {"a": [], "b": [7], "c": [4, 5, 6]}


def test_text_posteriors_keep_empty_frames(inputs, golden):
    binary = read_all(f"ark:{golden}/post.ark", read_posteriors)
    text = read_all(f"ark:{inputs}/post.text.ark", read_posteriors)
    assert len(text) == 2
    for key, post in text.items():
        assert post.num_frames == binary[key].num_frames > len(set(post.frame))
        assert (post.frame.tolist(), post.label.tolist()) == (
            binary[key].frame.tolist(),
            binary[key].label.tolist(),
        )
        np.testing.assert_allclose(post.weight, binary[key].weight, rtol=1e-5)


def test_accented_key_is_kept(inputs, tmp_path):
    with Outputs() as outputs:
        writer = TableWriter(f"ark:{tmp_path}/out", outputs)
        for key, matrix in matrices(inputs / "accented-key.ark").items():
            writer.write_floats(key, matrix)
    assert (tmp_path / "out").read_bytes() == (inputs / "accented-key.ark").read_bytes()


@pytest.mark.parametrize("flags", ["ark,scp", "ark,scp,t"])
@pytest.mark.parametrize("shape", [(3, 2), (4,)])
def test_other_libraries_read_what_we_write(tmp_path, flags, shape):
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape) / 4
    with Outputs() as outputs:
        writer = TableWriter(f"{flags}:{tmp_path}/a.ark,{tmp_path}/a.scp", outputs)
        for key in "ab":
            writer.write_floats(key, values)
    assert_same(dict(kaldiio.load_ark(f"{tmp_path}/a.ark")), {"a": values, "b": values})
    assert_same(kaldiio.load_scp(f"{tmp_path}/a.scp"), {"a": values, "b": values})
    reader = "read_mat_ark" if len(shape) == 2 else "read_vec_flt_ark"  # in its own process: it edits PATH on import
    out = shell(f"python -c \"import kaldi_io; print([v.tolist() for _, v in kaldi_io.{reader}('{tmp_path}/a.ark')])\"")
    assert out.stdout.splitlines()[-1] == str([values.tolist()] * 2)


@given(arrays.arrays(np.float32, arrays.array_shapes(min_dims=1, max_dims=2), elements=FLOATS), st.booleans())
def test_floats_round_trip(values, binary):
    encode, read = (m.encode_vector, m.read_vector) if values.ndim == 1 else (m.encode_matrix, m.read_matrix)
    np.testing.assert_array_equal(read(source_of(b"\0B" * binary + encode(values, binary))).astype("f4"), values)


@given(st.lists(st.integers(0, 10**8)))
def test_integers_round_trip(values):
    assert m.read_integers(source_of(b"\0B" + m.encode_integers(np.array(values)))).tolist() == values
    assert m.read_integers(source_of(" ".join(map(str, values)).encode())).tolist() == values


@given(FRAMES, st.sampled_from(["text", "float", "double", "gpost"]))
def test_posteriors_round_trip(frames, form):
    real = {
        "double": lambda w: struct.pack("<bd", 8, w),
        "gpost": lambda w: m.encode_vector(np.float32([w])),
    }.get(form, lambda w: struct.pack("<bf", 4, w))
    data = b"\0B" + m.encode_integer(len(frames))
    for frame in frames:
        data += m.encode_integer(len(frame)) + b"".join(m.encode_integer(i) + real(w) for i, w in frame)
    if form == "text":
        data = "".join("[ " + "".join(f"{i} {w!r} " for i, w in frame) + "] " for frame in frames).encode() + b"\n"
    source = source_of(data + b"next \0B")
    post = READERS["gpost" if form == "gpost" else "post"](source)
    assert post.num_frames == len(frames) and source.word() == b"next"
    expected = [(t, i, w) for t, frame in enumerate(frames) for i, w in frame]
    assert list(zip(post.frame, post.label, post.weight, strict=True)) == expected


@given(st.lists(st.from_regex(rb"[!-Z\x80-\xee]{1,9}", fullmatch=True), unique=True), st.randoms(), st.booleans())
def test_keys_round_trip_in_any_order(tmp_path, raw_keys, random, binary):
    keys = [key.decode("utf-8", "surrogateescape") for key in raw_keys]
    with Outputs() as outputs:
        writer = TableWriter(f"ark,{'b' if binary else 't'}:{tmp_path}/table", outputs)
        for number, key in enumerate(keys):
            writer.write_floats(key, np.array([number]))
    with Table(f"ark:{tmp_path}/table", m.read_vector) as table:
        for key in random.sample(keys, len(keys)):
            assert table.take(key).tolist() == [keys.index(key)]
        assert table.take("absent") is None


@pytest.mark.parametrize("cut", ["2:1", "0:9", "0:1,0:2", "1", "a:b", "0:1,0:1,0:1", "3:4"])
def test_bad_ranges(tmp_path, cut):
    kaldiio.save_mat(f"{tmp_path}/m", np.ones((3, 2), "f4"))
    (tmp_path / "scp").write_text(f"a {tmp_path}/m[{cut}]\n")
    with pytest.raises(KaldiEvError, match="range"):
        read_all(f"scp:{tmp_path}/scp", m.read_matrix)


def test_permissive_script_keeps_entries_after_a_bad_one(tmp_path, caplog):
    kaldiio.save_mat(f"{tmp_path}/m", np.ones((3, 2), "f4"))
    (tmp_path / "scp").write_text(f"a {tmp_path}/gone\nb {tmp_path}/m\nc cat {tmp_path}/m |\n")
    assert list(read_all(f"scp,p:{tmp_path}/scp", m.read_matrix)) == ["b", "c"]
    assert "'a'" in caplog.text


@pytest.mark.parametrize(("name", "read"), [("plain.ark", m.read_matrix), ("ali.binary.gz", m.read_integers)])
def test_no_truncation_passes_for_a_whole_entry(inputs, tmp_path, name, read):
    data = (inputs / name).read_bytes()
    for size in [*range(3, 40), len(data) // 3, len(data) - 1]:
        (tmp_path / "cut").write_bytes(data[:size])
        with pytest.raises(KaldiEvError, match="cut"):
            read_all(f"ark:{tmp_path}/cut", read)
