"""Logs as instruments, MATLAB, spreadsheets and pandas write them."""

import datetime
import struct
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from test_logs import COMMAS, NAMES, ROWS, U, X, assert_stretches, read, table, timed

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.matrices import read_matrix

pytestmark = pytest.mark.filterwarnings("error")
WHOLE, SPLIT = [(0, 60)], [(0, 29), (35, 60)]
KEPT = np.r_[:30, 35:61]
VALUES, TIME = np.array(ROWS, float), np.arange(61) / 100
FRAME = pd.DataFrame(VALUES, columns=NAMES)


def lossy(clock):
    return [timed(clock)[i] for i in KEPT]


def mat(tmp_path, variables, **options):
    scipy.io.savemat(tmp_path / "log.mat", variables, do_compression=True)
    return jl.read_log(tmp_path / "log.mat", **options)


def cells(*contents):
    array = np.empty(len(contents), object)
    for i, content in enumerate(contents):
        array[i] = content
    return array


@pytest.mark.parametrize(
    ("name", "clock", "period"),
    [
        ("tout", lambda i: str(i / 100), 0.01),
        ("X_Value", lambda i: f"{5 + (i + 0.1 * np.sin(i)) / 50:.6f}", 0.02),
        ("uptime [ms]", lambda i: str(7000 + 20 * i), 0.02),
        ("logged at", lambda i: f"2024-03-01 10:{i // 60:02}:{i % 60:02}", 1),
        ("packet", str, None),
    ],
)
def test_a_clock_is_known_by_its_behaviour(tmp_path, name, clock, period):
    with pytest.warns(UserWarning, match=f"jump in time, at line 32. The clock is '{name[:6]}"):
        logs = read(tmp_path, table(lossy(clock), [name, *NAMES]))
    assert_stretches(logs, *SPLIT)
    assert (logs[0].clock, logs[0].period) == (name, period and pytest.approx(period, rel=0.01))
    assert len(read(tmp_path, table(lossy(clock), [name, *NAMES]), time="none")) == 1


def test_a_row_count_does_not_hide_the_clock_and_a_signal_is_none(tmp_path):
    rows = [[str(i), *row] for i, row in enumerate(lossy(lambda i: str(i / 100)))]
    for counter in ("index", "", "no."):
        with pytest.warns(UserWarning, match="'tout'"):
            assert_stretches(read(tmp_path, table(rows, [counter, "tout", *NAMES])), *SPLIT)
    for signal in (lambda i: str(i // 10), lambda i: str(1.1**i), lambda i: str(np.sin(i)), lambda i: "on"):
        assert read(tmp_path, table(timed(signal), ["setpoint", *NAMES]))[0].clock is None


def test_logs_of_different_periods_are_not_pooled(tmp_path):
    def log(name, clock, period):
        (tmp_path / name).write_text(table(timed(lambda i: str(period * i)), [clock, *NAMES]))
        return jl.read_log(tmp_path / name)

    fast, slow = log("fast.csv", "time", 0.002), log("slow.csv", "tout", 0.02)
    with pytest.raises(ValueError, match=r"fast\.csv has 0.002 .*slow\.csv has 0.02 "):
        jl.pretrain([fast + slow], 1)
    with pytest.warns(UserWarning, match=r"fast\.csv .*slow\.csv"):
        jl.pretrain([fast, slow], 1, held_out=0)
    assert jl.pretrain([fast + log("same.csv", "Time (ms)", 2) + log("k.csv", "step", 1)], 1, held_out=0).converged


def test_brackets_in_a_request_count(tmp_path):
    content = "speed (setpoint),angle [rad],u1\n1,2,0\n1,3,1\n2,5,0\n"
    for name in ("speed (measured)", "angle [deg]"):
        with pytest.raises(ValueError, match="no column is called"):
            read(tmp_path, content, states=name)
    assert read(tmp_path, content, states=["Angle (rad)", "speed"])[0][0].tolist() == [[2, 1], [3, 1], [5, 2]]


@pytest.mark.parametrize(
    "content",
    [
        table(ROWS[1:], ROWS[0], " "),
        "% rig 3, 20 Hz\nRun 7\n" + table(ROWS[1:], ROWS[0], "\t"),
        table(COMMAS[1:], COMMAS[0], ";"),
        table([["m", "m/s", "rad", "1/s", "N"], *ROWS], list("abcde")),
    ],
    ids=range(4),
)
def test_columns_by_number(tmp_path, content):
    for picks in (range(1, 5), np.arange(1, 5), ["1", "2", "3", "4"]):
        assert_stretches(read(tmp_path, content, states=picks, inputs=5), *WHOLE)
    with pytest.raises(ValueError, match="no column 6"):
        read(tmp_path, content, states=[1], inputs=6)
    with pytest.raises(ValueError, match="at least 1"):
        read(tmp_path, content, states=[0], inputs=5)


def test_a_table_without_a_header_has_a_clock_and_numbered_channels_keep_their_names(tmp_path):
    rows = lossy(lambda i: str(i / 100))
    with pytest.warns(UserWarning, match="'column 1'"):
        assert_stretches(read(tmp_path, table(rows[1:], rows[0]), states=range(2, 6), inputs=6), *SPLIT)
    for content in (table(names=["101", "102", "103", "104", "9"]), table(timed(str), ["t", "2", "3", "4", "5", "6"])):
        names = content.partition("\n")[0].split(",")[-5:]
        assert_stretches(read(tmp_path, content, states=names[:4], inputs=names[4]), *WHOLE)
    with pytest.warns(UserWarning, match="taken for a header"):
        assert_stretches(read(tmp_path, table(names=list("01234")), states=range(1, 5), inputs=5), *WHOLE)


def test_a_quoted_note_may_span_lines_but_a_stray_quote_swallows_nothing(tmp_path):
    rows = timed(lambda i: '"valve 2 stuck,\n\nsee ""log"" 3"' if i == 9 else "")
    assert_stretches(read(tmp_path, '"Rig 3\nx1,u1 and more"\n' + table(rows, ["note", *NAMES])), *WHOLE)
    ditto = [[*row, '"'] for row in ROWS]
    assert_stretches(read(tmp_path, table(ditto, [*NAMES, "note"])), *WHOLE)
    rows[20][2] = "oops"
    with pytest.raises(ValueError, match="line 24"):
        read(tmp_path, table(rows, ["note", *NAMES]))


def test_parts_of_a_matrix(tmp_path):
    y = np.column_stack([TIME, VALUES])[KEPT]
    for content, states, inputs in (
        (y, "y(:,2:5)", "y(:, end)"),
        (y.T, ["y([2 3],:)", "y(4:5,:)"], "y(6,:)"),
        (y, range(2, 6), 6),
    ):
        with pytest.warns(UserWarning, match=r"The clock is 'y\("):
            assert_stretches(mat(tmp_path, {"y": content, "gain": 3}, states=states, inputs=inputs), *SPLIT)
    for states, message in (("y(:,0:2)", "from 1 to 6"), ("y(1:9,2)", "whole columns"), ("z(:,1)", "no variable")):
        with pytest.raises(ValueError, match=message):
            mat(tmp_path, {"y": y}, states=states, inputs="y(:,6)")


def test_the_command_line_takes_parts_and_names_the_clock(tmp_path, capsys):
    scipy.io.savemat(path := str(tmp_path / "log.mat"), {"y": VALUES, "tout": TIME})
    options = [
        "--states",
        "y(:,[1,2]),y(:,3:4)",
        "--inputs",
        "y(:,5)",
        "--dim",
        "1",
        "--centre",
        "--weighting",
        "noise",
        "--out",
    ]
    assert main(["pretrain", path, *options, str(tmp_path / "basis.npz")]) == 0
    assert "dx = 4, du = 1, clock 'tout' with period 0.01" in capsys.readouterr().out
    assert jl.load_basis(tmp_path / "basis.npz").weighting.shape == (4, 4)


def test_simulinks_structure_with_time(tmp_path):
    def scope(time, **signals):
        parts = np.array([(values, label) for label, values in signals.items()], [("values", "O"), ("label", "O")])
        return {"time": time[:, None], "signals": parts}

    kept = VALUES[KEPT]
    rig = scope(TIME[KEPT], cart=kept[:, :2], pole=kept[:, 2:4].T[:, None])
    out = {"rig": rig, "volts": scope(TIME[KEPT], v=kept[:, 4:])}
    for states in ("rig", ["cart", "pole"], ["rig.signals(1).values", "out.rig.pole(:,1:2)"]):
        with pytest.warns(UserWarning, match="jump in time"):
            assert_stretches(mat(tmp_path, {"out": out}, states=states, inputs="volts"), *SPLIT)
    with pytest.raises(ValueError, match="same times"):
        mat(tmp_path, out | {"volts": scope(2 * TIME[KEPT], v=kept[:, 4:])}, states="rig", inputs="volts")


def test_nested_structs_and_arrays_of_experiments(tmp_path):
    assert_stretches(mat(tmp_path, {"rig": {"logs": {"x": X}, "drive": {"u": U}}}), *WHOLE)
    twice = {"raw": {"x": 2 * X, "u": U}, "filtered": {"x": X}}
    assert_stretches(mat(tmp_path, twice, states="filtered.x"), *WHOLE)
    with pytest.raises(ValueError, match=r"raw\.x or filtered\.x"):
        mat(tmp_path, twice, states="x")
    with pytest.raises(ValueError, match=r"filtered\.x, raw\.x"):
        read_matrix(tmp_path / "log.mat", "x")

    first, second = {"x": X[:30], "u": U[:29]}, {"x": X[35:], "u": U[35:]}
    array = np.array([tuple(each.values()) for each in (first, second)], [("x", "O"), ("u", "O")])
    for content in ({"runs": cells(first, second)}, {"runs": array}, {k: cells(first[k], second[k]) for k in "xu"}):
        assert_stretches(logs := mat(tmp_path, content), *SPLIT)
        assert logs[0].experiment != logs[1].experiment
    assert_stretches(jl.read_log(tmp_path / "log.mat", states="x{2}", inputs="u{2}"), SPLIT[1])
    halves = {"y": cells(VALUES[:30], VALUES[35:])}
    assert_stretches(mat(tmp_path, halves, states="y(:,1:4)", inputs="y(:,5)"), *SPLIT)


def test_matlab_objects_beside_the_arrays_do_no_harm(tmp_path):
    def element(kind, *words):
        body = b"".join(w if isinstance(w, bytes) else struct.pack("<I", w) for w in words)
        return struct.pack("<II", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    contents = element(14, element(6, 13, 0), element(5, 1, 1), element(1), element(6, 7))
    opaque = [
        element(14, element(6, 17, 0), *(element(1, w) for w in (n, b"MCOS", b"table")), contents) for n in (b"a", b"b")
    ]
    mat(tmp_path, {"x": X, "u": U})
    plain = (path := tmp_path / "log.mat").read_bytes()
    path.write_bytes(plain[:128] + opaque[0] + plain[128:] + opaque[1])
    assert_stretches(jl.read_log(path), *WHOLE)
    path.write_bytes(plain[:128] + opaque[0])
    with pytest.raises(ValueError, match="MATLAB's objects"):
        jl.read_log(path)


def write_mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, values, kind=b"double"):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        put("rig/x", np.array([[put("#refs#/a", X[:30].T)], [put("#refs#/b", X[35:].T)]], h5py.ref_dtype), b"cell")
        put("rig/u", np.array([[put("#refs#/c", U[:29].T)], [put("#refs#/d", U[35:].T)]], h5py.ref_dtype), b"cell")
        put("t", np.array([[104], [105]], np.uint16), b"char")
        file["x"] = h5py.ExternalLink("elsewhere.h5", "/x")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_workbook(path, sheets=("log",)):
    book = openpyxl.Workbook()
    book.active.append(["Notes on rig 3"])
    for sheet in map(book.create_sheet, sheets):
        for row in (["Run 7,\nwith a new belt"], [], ["stamp", *NAMES]):
            sheet.append(row)
        for i in KEPT:
            sheet.append([datetime.datetime(2024, 3, 1) + datetime.timedelta(seconds=i / 4), *VALUES[i]])
    book.save(path)


def test_mat_73(tmp_path):
    write_mat73(tmp_path / "log.mat")
    assert_stretches(jl.read_log(tmp_path / "log.mat"), *SPLIT)


def test_workbooks(tmp_path):
    write_workbook(path := tmp_path / "log.xlsx", ("monday", "tuesday"))
    with pytest.raises(ValueError, match=r"'monday', 'tuesday' .* --sheet"):
        jl.read_log(path)
    with pytest.warns(UserWarning, match="sheet 'tuesday'.* row 34"):
        logs = jl.read_log(path, sheet="tuesday")
    np.testing.assert_allclose(np.vstack([x for x, _ in logs]), X[KEPT], rtol=1e-14)  # a cell keeps 16 digits
    assert logs[0].period == pytest.approx(0.25)
    (tmp_path / "text.xls").write_text(table(delimiter="\t"))
    assert_stretches(jl.read_log(tmp_path / "text.xls"), *WHOLE)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.assign(note="fine", stamp=1_700_000_000_000_000_001 + 100 * np.arange(61)),
        FRAME.set_index(pd.date_range("2024-03-31", periods=61, freq="min", tz="Europe/Oslo", name="at")),
        FRAME.astype({"x1": "Float64"}).assign(x2=[row[1] for row in COMMAS], t=pd.to_timedelta(TIME, "s")),
    ],
    ids=range(4),
)
def test_data_frames_and_parquet(tmp_path, frame):
    assert_stretches(jl.read_log(frame), *WHOLE)
    frame.iloc[KEPT].to_parquet(tmp_path / "log.parquet")
    for source in (frame.iloc[KEPT], tmp_path / "log.parquet"):
        with pytest.warns(UserWarning, match="jump in time, at row 31"):
            assert_stretches(jl.read_log(source), *SPLIT)


def save_workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)


OUTPUTS = FRAME.rename(columns=lambda name: name.replace("x", "y"))


def test_outputs_are_read_where_there_are_no_states(tmp_path):
    OUTPUTS.to_csv(tmp_path / "log.csv", index=False)
    np.savez(tmp_path / "log.npz", outputs=X, inputs=U)
    for source in (OUTPUTS, tmp_path / "log.csv", tmp_path / "log.npz"):
        assert_stretches(jl.read_log(source), *WHOLE)
    assert_stretches(mat(tmp_path, {"y": cells(X[:30], X[35:]), "u": cells(U[:29], U[35:])}), *SPLIT)
    assert_stretches(jl.read_log(FRAME.assign(y1=7.0), outputs=NAMES[:4]), *WHOLE)
    assert jl.read_log(FRAME.assign(y1=7.0), outputs="y1")[0].names == ("y1", "u1")


def test_states_go_before_outputs(tmp_path):
    assert_stretches(jl.read_log(FRAME.assign(y1=7.0)), *WHOLE)
    assert_stretches(mat(tmp_path, {"y": X[:30], "u": U[:29], "x": cells(X[:30], 2 * X[:30])})[:1], SPLIT[0])
    assert len(jl.read_log(tmp_path / "log.mat")) == 2
    save_workbook(tmp_path / "log.xlsx", seen=OUTPUTS, whole=FRAME)
    assert jl.read_log(tmp_path / "log.xlsx")[0].names == tuple(NAMES)
    with pytest.raises(ValueError, match="skip or repeat"):
        jl.read_log(FRAME.drop(columns="x2").assign(y1=7.0))


def test_a_message_names_the_option_that_was_used(tmp_path):
    for source, options, message in (
        (FRAME, {"states": "x1", "outputs": "x2"}, "Give only one"),
        (FRAME, {"outputs": [1.5]}, "A column of outputs"),
        (pd.DataFrame(VALUES), {"outputs": 1}, r"outputs=\['0'"),
        (OUTPUTS.assign(y5_rate=1.0), {}, "with --outputs"),
        (FRAME[["u1"]], {}, "outputs= or states=, or with --outputs or --states"),
    ):
        with pytest.raises(ValueError, match=message):
            jl.read_log(source, **options)
    with pytest.raises(ValueError, match="--outputs 1,2"):
        read(tmp_path, table(ROWS[1:], ROWS[0]), outputs="angle")


def test_a_data_frames_ambiguities_are_named():
    with pytest.raises(ValueError, match="a label or a place"):
        jl.read_log(pd.DataFrame(VALUES), states=[1], inputs=[2])
    assert_stretches(jl.read_log(pd.DataFrame(VALUES), states=list("0123"), inputs="4"), *WHOLE)
    with pytest.raises(ValueError, match="row 1: 'high' under 'u1'"):
        jl.read_log(FRAME.assign(u1="high"))
    with pytest.raises(ValueError, match=r"read_log\(table\)"):
        jl.pretrain([FRAME], 1)


@pytest.mark.parametrize(
    ("name", "write", "library"),
    [
        ("a.mat", write_mat73, "h5py"),
        ("a.xlsx", write_workbook, "openpyxl"),
        ("a.parquet", FRAME.to_parquet, "pyarrow"),
    ],
)
def test_a_damaged_file_or_a_missing_library_is_named(tmp_path, monkeypatch, name, write, library):
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        jl.read_log(path)
    monkeypatch.setitem(sys.modules, library + ".parquet" * (library == "pyarrow"), None)
    with pytest.raises(ValueError, match=rf"needs {library}.*jaxlqr\[files\]"):
        jl.read_log(path)


@pytest.mark.parametrize("kind", [list, tuple, np.ndarray.tolist, np.array])
def test_a_cell_may_hold_a_vector(tmp_path, kind):
    frame = pd.DataFrame({"pose": list(map(kind, X)), "push": list(map(kind, VALUES[:, 4:]))})
    assert_stretches(logs := jl.read_log(frame, states="pose", inputs="push"), *WHOLE)
    assert logs[0].names == ("pose[0]", "pose[1]", "pose[2]", "pose[3]", "push")
    for index in (True, False):
        frame.to_csv(path := tmp_path / "log.csv", index=index)
        if kind is np.array:  # which prints 8 digits
            np.testing.assert_allclose(jl.read_log(path, states="pose", inputs="push")[0][0], X, atol=1e-8)
        else:
            assert_stretches(jl.read_log(path, states="pose", inputs="push"), *WHOLE)


def test_vectors_must_be_of_one_length_and_ranges_are_no_vectors(tmp_path):
    with pytest.raises(ValueError, match=r"line 3: '\[3\]' under 'x' is not a list of 2"):
        read(tmp_path, 'x,u\n"[1, 2]",0\n[3],0\n')
    with pytest.raises(ValueError, match=r"line 2: '\(1.5\)' under 'x' is not a number"):
        read(tmp_path, "x,u\n(1.5),0\n(2.5),0\n")
    with pytest.warns(UserWarning, match="missing value, at line 4"):
        assert len(read(tmp_path, "x,u\n[1 2],0\n[3 4],0\n,0\n[5 6],0\n[7 8],0\n")) == 2
    assert_stretches(read(tmp_path, table([["[-9 9]"] * 5, *ROWS])), *WHOLE)


def test_json_and_folders_are_refused_with_what_to_do(tmp_path):
    FRAME.to_json(path := tmp_path / "log.json", double_precision=15)
    with pytest.raises(ValueError, match=r"log\.json is JSON, which is not read.*pandas\.read_json"):
        jl.read_log(path)
    with pytest.raises(ValueError, match=r"is a folder, which is not read\. Name a file\.$"):
        jl.read_log(tmp_path)
    FRAME.assign(day=1).to_parquet(parts := tmp_path / "log.parquet", partition_cols=["day"])
    for reader in (jl.read_log, lambda path: read_matrix(path, "A")):
        with pytest.raises(ValueError, match=r"is a folder.*pandas\.read_parquet"):
            reader(parts)
    assert_stretches(jl.read_log(pd.read_parquet(parts)), *WHOLE)
