"""A small file may unpack to gigabytes. Its size is judged first, and what is not wanted is not read."""

import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from test_logs import ROWS, U, X, assert_stretches, read, table

import jaxlqr as jl
from jaxlqr.io import text
from jaxlqr.io.logs import delimited
from jaxlqr.io.logs.arrow import Feather, Parquet
from jaxlqr.io.matrices import read_matrix

POOLS = []


@pytest.fixture(autouse=True)
def little_memory():
    """Python's and NumPy's, and Arrow's."""
    before, pool = pa.default_memory_pool(), pa.proxy_memory_pool(pa.default_memory_pool())
    POOLS.append(pool)  # it must outlive its buffers

    def start():
        pa.set_memory_pool(pool)
        tracemalloc.start()

    yield start
    peak = tracemalloc.get_traced_memory()[1] + pool.max_memory()
    tracemalloc.stop()
    pa.set_memory_pool(before)
    assert peak < 2e8


def element(kind, content, claimed=None):
    return struct.pack("<II", kind, claimed or len(content)) + content + bytes(-len(content) % 8)


def variable(name, kind, rows, *parts, claimed=None):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", rows, 1)) + element(1, name)
    return element(14, head + b"".join(parts), claimed)


def packed(content):
    return struct.pack("<II", 15, len(data := zlib.compress(content))) + data


NO_FIELDS = element(5, struct.pack("<i", 8)) + element(1, b"")
CLAIMS = {
    "empty cells": lambda name: variable(name, 1, 250_000_000),
    "empty structs": lambda name: variable(name, 2, 250_000_000, NO_FIELDS),
    "blank text": lambda name: variable(name, 4, 2_000_000_000, element(16, b"")),
    "within a cell": lambda name: variable(name, 1, 1, variable(b"", 1, 250_000_000)),
    "understated": lambda name: packed(variable(name, 6, 250_000_000, element(9, bytes(64), 2 * 10**9), claimed=64)),
}


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_mat_variable_past_the_limit_is_refused_if_wanted_and_else_passed_over(tmp_path, little_memory, claim):
    scipy.io.savemat(path := tmp_path / "log.mat", {"x": X, "u": U})
    plain = path.read_bytes()
    little_memory()
    path.write_bytes(plain[:128] + CLAIMS[claim](b"video") + plain[128:])
    assert_stretches(jl.read_log(path), (0, 60))
    np.testing.assert_array_equal(read_matrix(path, "x"), X)
    for content in (CLAIMS[claim](b"x"), CLAIMS[claim](b"video")):
        path.write_bytes(plain[:128] + content)
        with pytest.raises(ValueError, match="the limit is 1,024 MiB"):
            jl.read_log(path)


def test_sparse_npz_and_hdf5_likewise(tmp_path, little_memory):
    scipy.io.savemat(tmp_path / "a.mat", {"x": X, "u": U, "video": scipy.sparse.csc_array((10**7, 1000))})
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file["x"], file["u"] = X.T, U.T
        file.create_dataset("video", (10**9,), float, chunks=(1000,))
        file.create_dataset("notes", (10**8,), h5py.ref_dtype, chunks=(1000,))
    with open(tmp_path / "b.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.savez_compressed(tmp_path / "c.npz", x=X, u=U, video=np.zeros(2**28, np.uint8))
    little_memory()
    for name in ("a.mat", "b.mat", "c.npz"):
        assert_stretches(jl.read_log(tmp_path / name), (0, 60))
    for name in ("a.mat", "b.mat"):
        with pytest.raises(ValueError, match="the limit is 1,024 MiB"):
            jl.read_log(tmp_path / name, states="video")


def test_parquet_text_that_is_stored_once_is_not_written_out(tmp_path, little_memory):
    note = pa.DictionaryArray.from_arrays(np.zeros(40000, np.int32), ["a" * 100_000])
    content = pa.table({"x1": np.arange(40000.0), "u1": np.ones(40000), "note": note})
    pa.parquet.write_table(content, path := tmp_path / "log.parquet", store_schema=False, compression="zstd")
    little_memory()
    assert len(jl.read_log(path)[0][0]) == 40000
    with pytest.raises(ValueError, match="beyond the limit"):
        jl.read_log(path, inputs="note")


@pytest.mark.parametrize(("form", "write"), [(Parquet, pa.parquet.write_table), (Feather, pa.feather.write_feather)])
def test_arrow_reads_a_file_of_its_own_whatever_the_name(tmp_path, form, write):
    """If one of its threads calls into Python while `tracemalloc` stops, Python 3.11 crashes."""
    with open(path := tmp_path / "größe ~ 1%.log", "wb") as file:
        write(pa.table({"x1": np.arange(10.0), "u1": np.ones(10)}), file)
    with form.open(path) as file:
        assert isinstance(file, pa.OSFile)
    assert jl.read_log(path)[0][0][:, 0].tolist() == list(range(10))


def test_a_feather_file_is_judged_by_what_it_claims(tmp_path, little_memory):
    content = pa.table({"x1": np.arange(10.0), "u1": np.ones(10), "note": ["a" * 12345] * 10})
    pa.feather.write_feather(content, path := tmp_path / "log.feather", compression="zstd")
    little_memory()
    assert len(jl.read_log(path)[0][0]) == 10
    path.write_bytes(path.read_bytes().replace(struct.pack("<q", 123450), struct.pack("<q", 4 * 10**9)))
    with pytest.raises(ValueError, match="the limit is 1,024 MiB"):
        jl.read_log(path)


def test_too_many_rows_are_refused_before_any_is_read(tmp_path, little_memory):
    nothing = pa.nulls(2**25 + 1)
    pa.feather.write_feather(pa.table({"x1": nothing, "u1": nothing}), tmp_path / "log.feather", chunksize=2**26)
    (tmp_path / "log.csv").write_text("x1,u1" + "\n" * (2**25 + 1))
    little_memory()
    for name in ("log.feather", "log.csv"):
        with pytest.raises(ValueError, match="the limit is 33,554,432"):
            jl.read_log(tmp_path / name)


@pytest.mark.parametrize(
    "places", [[("A", 250_000_000)], [("XFD", row) for row in range(2, 20000)]], ids=["row", "column"]
)
def test_far_cells_of_a_workbook(tmp_path, places):
    rows = "".join(f'<row r="{row}"><c r="{column}{row}"><v>1</v></c></row>' for column, row in places)
    (book := openpyxl.Workbook()).active.append(["x1", "u1"])
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as far:
        for name in plain.namelist():
            far.writestr(name, plain.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode()))
    with pytest.raises(ValueError, match="limit"):
        jl.read_log(tmp_path / "far.xlsx")


@pytest.mark.filterwarnings("ignore:.*log.csv")
@pytest.mark.parametrize("delimiter", [",", ";", " ", "\t"])
@pytest.mark.parametrize(
    "odd", [[], ["# note"], [""] * 5, ["#N/A", *ROWS[0][1:]], ["x1", "x2", "x3", "x4", "u1"], ROWS[0][:3]]
)
def test_the_quick_way_through_a_long_table_reads_as_the_careful_one(tmp_path, monkeypatch, delimiter, odd):
    content = table([*ROWS[:30], odd, *ROWS[30:]], delimiter=delimiter)
    careful = read(tmp_path, content)
    monkeypatch.setattr(delimited, "_BLOCK", 5)
    quick = read(tmp_path, content)
    assert [(x.tolist(), u.tolist()) for x, u in quick] == [(x.tolist(), u.tolist()) for x, u in careful]
    assert [log.places.tolist() for log in quick] == [log.places.tolist() for log in careful]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_is_parsed_by_pandas_to_the_last_bit(tmp_path, monkeypatch, delimiter, mark):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((12000, 5)) * 10.0 ** rng.integers(-30, 30, (12000, 5))
    rows = [[repr(value).replace(".", mark) for value in row] for row in values.tolist()]
    split, careful = text.split, []
    monkeypatch.setattr(text, "split", lambda line, delimiter: careful.append(line) or split(line, delimiter))
    ((x, u),) = read(tmp_path, table(rows, delimiter=delimiter))
    assert x.tolist() == values[:, :4].tolist() and u.tolist() == values[:-1, 4:].tolist()
    assert len(careful) < 6000


@pytest.mark.filterwarnings("ignore:.*log.csv")
def test_what_pandas_would_misread_is_left_to_the_careful_way(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 2)
    ((x, _),) = read(tmp_path, "x1;u1\n1.100;1\n1.200;1\n1.300;1\n1.400;1\n2,5;1\n")
    assert x.ravel().tolist() == [1100, 1200, 1300, 1400, 2.5]
    slipped = 'x1 note u1 z\n0.5 "a" 1 9\n1.5 "a" 1 9\n2.5 "a" 1 9\n"3.5"  7 9\n4.5 "a" 1 9\n5.5 "a" 1 9\n'
    assert len(read(tmp_path, slipped, inputs=["u1", "z"])) == 2
    serials = "x1,u1,unit\n" + "".join(f"{i}.5,1,{2**60 + i // 4}\n" for i in range(8))
    assert read(tmp_path, serials, select={"unit": 2**60 + 1})[0][0].ravel().tolist() == [4.5, 5.5, 6.5, 7.5]
    with pytest.raises(ValueError, match="line 5: 'oops' under 'u1'"):
        read(tmp_path, "x1,u1\n0.5,1\n1.5,1\n2.5,1\n3.5,oops\n")


def test_a_quoted_note_is_joined_wherever_it_stands():
    for before in range(395, 403):
        lines = ["1,2,"] * before + ['1,2,"stuck,', "see", 'log"', "3,4,"]
        assert list(text.join_quoted(lines))[before:] == ['1,2,"stuck, see log"', None, None, "3,4,"]
