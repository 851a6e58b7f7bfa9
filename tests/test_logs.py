import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from reference import K0

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.matrices import read_matrix
from jaxlqr.io.text import read_text

((X, U),) = jl.simulate_logs([jl.plants.cartpole()], K0, 60)
ROWS = [[repr(float(v)) for v in row] for row in np.hstack([X, np.vstack([U, [[0.5]]])])]
NAMES = ["x1", "x2", "x3", "x4", "u1"]


def table(rows=ROWS, names=NAMES, delimiter=",", end="\n"):
    return end.join(delimiter.join(row) for row in [names, *rows]) + end


def timed(clock, rows=ROWS):
    return [[clock(i), *row] for i, row in enumerate(rows)]


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jl.read_log(path, **options)


def assert_stretches(logs, *spans):
    assert len(logs) == len(spans)
    for (states, inputs), (start, end) in zip(logs, spans, strict=True):
        np.testing.assert_array_equal(states, X[start : end + 1])
        np.testing.assert_array_equal(inputs, U[start:end])


COMMAS = [[cell.replace(".", ",") for cell in row] for row in ROWS]
FORMS = {
    "clean": table(),
    "mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": ("Prüfstand 3, März\n" + table(names=["x1 [m]", "x2", "x3 (°)", "x4", "u1"])).encode("cp1252"),
    "old mac": table(end="\r"),
    "semicolons": "sep=;\n" + table(COMMAS, delimiter=";"),
    "quoted commas": table([[f'"{cell}"' for cell in row] for row in COMMAS]),
    "spaces": "# " + table(delimiter="  "),
    "title and units": "Run 7,,,,\n# x1, u1 and so on\n\n"
    + table([["m", "m/s", "rad", "1/s", "N"], *ROWS])
    + ",,,,\nEnd\n",
    "case and order": table([row[::-1] for row in ROWS], ["U_1", "X4", " x3", "X 2", "x1"]),
    "from zero": table(names=["x0", "x1", "x2", "x3", "u0"]),
    "one input fewer": table([*ROWS[:-1], [*ROWS[-1][:4], ""]]),
    "short last row": table([*ROWS[:-1], ROWS[-1][:4]]),
    "trailing delimiter": table(end=",\n"),
    "full-width digits": table().replace("7", "\uff17"),
    "minus sign": table().replace("-", "\u2212"),
    "time": table(timed(lambda i: f"{i / 4:.1f}"), ["Time (s)", *NAMES]),
    "time and blank rows": table(timed(str), ["t", *NAMES], end="\n,,,,,\n\n"),
    "clock": table(timed(lambda i: f"12:{i // 4 // 60:02}:{i / 4:05.2f}"), ["time", *NAMES]),
    "dates": table(
        timed(lambda i: (np.datetime64("2024-01-25") + np.timedelta64(i, "D")).item().strftime("%d/%m/%Y")),
        ["date", *NAMES],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_reads_like_a_clean_file(tmp_path, form):
    assert_stretches(read(tmp_path, FORMS[form]), (0, 60))


def test_columns_by_name(tmp_path):
    content = table(names=["Position", "Скорость", "angle [rad]", "rate", "Force"]).encode("cp1251")
    names = {"states": ["position", "скорость", "angle", "rate"], "inputs": "force"}
    assert_stretches(read(tmp_path, content, encoding="cp1251", **names), (0, 60))
    with pytest.raises(ValueError, match="--encoding"):
        read(tmp_path, content, **names)


def changed(row, column, cell):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = cell
    return rows


@pytest.mark.parametrize(
    ("content", "message", "spans"),
    [
        (table(changed(30, 1, "")), "missing value, at line 32", [(0, 29), (31, 60)]),
        (table(changed(30, 0, "#N/A")), "missing value, at line 32", [(0, 29), (31, 60)]),
        (table(changed(30, 0, "#DIV/0!")), "missing value, at line 32", [(0, 29), (31, 60)]),
        (table(changed(30, 0, "# 0.5")), "missing value, at line 32", [(0, 29), (31, 60)]),
        (table(changed(30, 4, "NaN")), "missing value, at line 32", [(0, 30), (31, 60)]),
        (table([*timed(str)[:30], *timed(str)[31:]], ["t", *NAMES]), "time, at line 32", [(0, 29), (31, 60)]),
        (table([*timed(str)[:30], *timed(str)[31:]], ["", *NAMES]), "time, at line 32", [(0, 29), (31, 60)]),
        (table(ROWS[:30]) + table(ROWS[40:]), "repeated header", [(0, 29), (40, 60)]),
        (table([*ROWS[:30], [""] * 5, *ROWS[40:]]), "state jumps, at line 33", [(0, 29), (40, 60)]),
        (table([*ROWS[:30], [], *ROWS[30:]]), "not taken for a lost sample", [(0, 60)]),
    ],
    ids=range(10),
)
def test_gaps_are_split_and_reported(tmp_path, content, message, spans):
    with pytest.warns(UserWarning, match=f"log.csv.*{message}"):
        assert_stretches(read(tmp_path, content), *spans)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (table(ROWS[1:], ROWS[0]), "no header"),
        (table(names=["x1", "x2", "x4", "x5", "u1"]), "skip or repeat"),
        (table(names=["x1", "x2", "x3", "x4_rate", "u1"]), "may continue"),
        (table(names=list("abcde")), "--states"),
        (table(changed(9, 2, "1.2.3")), "line 11: '1.2.3' under 'x3'"),
        (table(COMMAS), "both the delimiter and the decimal"),
        (table([*ROWS[:5], ["paused"], *ROWS[9:]]), "line 7"),
        (table(timed(str)[::-1], ["t", *NAMES]), "does not increase"),
        ("x1\tu1\n1,234\t2,500\n3,000\t7\n", "decimal comma or a thousands"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"log.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "variables",
    [
        {"states": X, "inputs": U},
        {"X": X.T, "U": U.T, "K": K0},
        {"u": U[:, 0], "t": np.arange(60)} | dict(zip(NAMES, X.T, strict=False)),
    ],
)
def test_npz_and_mat(tmp_path, variables):
    np.savez(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables)
    scipy.io.savemat(tmp_path / "b.mat", {"run": variables})
    for name in ("a.npz", "a.mat", "b.mat"):
        assert_stretches(jl.read_log(tmp_path / name), (0, 60))


class Trap:
    def __reduce__(self):
        return warnings.warn, ("unpickled",)


@pytest.mark.filterwarnings("error")
def test_pickles_and_oversized_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.array([Trap()]))
    with pytest.raises(ValueError, match="Pickled"):
        jl.read_log(tmp_path / "a.npz")
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="1,024 MiB"):
        jl.read_log(tmp_path / "big.csv")
    with open(tmp_path / "liar.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(ValueError, match="claims more"):
        read_matrix(tmp_path / "liar.npy", "A")


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n0,4e-1",
        "1,5;-2;\r\n0;0,4;\r\n",
        "# A\n 1.5  -2\n 0  .4\n",
        "Matrix 1,\na,b\n1.5,-2\n\n0,0.4",
        ",0,1\n0,1.5,-2\n1,0,0.4",
        "p,1.5,-2\nq,0,0.4",
        "```csv\n1.5,-2\n0,0.4\n```\n",
    ],
)
def test_matrix_files(tmp_path, content):
    (tmp_path / "A.csv").write_text(content, "utf-16")
    assert read_matrix(tmp_path / "A.csv", "A").tolist() == [[1.5, -2], [0, 0.4]]


@pytest.mark.parametrize("content", ["1,2\n3", "1,x\n3,4", "1,2\n3,nan", "1O,2\n3,4", "#REF!,2\n3,4", "a,b\n1,\n3,"])
def test_broken_matrix_files(tmp_path, content):
    (tmp_path / "A.csv").write_text(content)
    with pytest.raises(ValueError, match=r"A\.csv, line"):
        read_matrix(tmp_path / "A.csv", "A")


@pytest.mark.parametrize(
    "basis", [jl.plants.cartpole_basis().perturb(0.1), jl.Basis.known_B([[1], [2]]), jl.Basis.full(50, 10)]
)
def test_basis_round_trip(tmp_path, basis):
    jl.save_basis(basis, tmp_path / "b")
    loaded = jl.load_basis(tmp_path / "b")
    np.testing.assert_array_equal(loaded.matrices, basis.matrices)
    np.testing.assert_array_equal(loaded.offset, basis.offset)


def test_basis_of_format_1_opens_and_others_are_refused(tmp_path):
    path = Path(__file__).parent / "data" / "basis-format-1.npz"
    assert jl.subspace_distance(jl.load_basis(path), jl.plants.cartpole_basis()) == pytest.approx(0.1)
    np.savez(tmp_path / "new.npz", **dict(np.load(path)) | {"version": 99})
    with pytest.raises(ValueError, match="Upgrade"):
        jl.load_basis(tmp_path / "new.npz")
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="cannot be read"):
        jl.load_basis(tmp_path / "cut.npz")


def test_pretrain_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs = jl.simulate_logs([jl.plants.cartpole(mass) for mass in (0.8, 1, 1, 0.9, 1.1, 1.2)], K0, 200)
    for i, (x, u) in enumerate(logs):
        np.savetxt(f"{i}.tsv", np.hstack([x, np.vstack([u, u[:1]])]), delimiter="\t", header="\t".join(NAMES))
    command = "pretrain 0.tsv 3.tsv 4.tsv 5.tsv --system 1.tsv 2.tsv --dim 2 --out"
    assert main([*command.split(), "basis.npz"]) == 0
    expected = jl.pretrain([logs[0], *logs[3:], logs[1:3]], 2).basis
    assert jl.subspace_distance(jl.load_basis("basis.npz"), expected) < 1e-9
    assert main([*command.split(), "0.tsv"]) == 1
    assert "not overwritten" in capsys.readouterr().err


@pytest.mark.parametrize("words", ["°C,V\n", "é\n1,2\n", "x1,u1\n1,2\n", "Größe €;µA\n1,5;2\n", "\x1b[0mx1,u1\n1,2\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_short_text_is_decoded_rightly(tmp_path, words, encoding):
    for padding in (b"", bytes(512)):
        (path := tmp_path / "short.csv").write_bytes(words.encode(encoding) + padding)
        assert read_text(path) == words


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-16", "utf-32"])
def test_a_code_page_does_not_overrule_a_wide_encoding(tmp_path, encoding):
    (path := tmp_path / "short.csv").write_bytes("θ,u1\r\n1,2\r\n".encode(encoding))
    assert read_text(path) == read_text(path, "cp1251") == "θ,u1\n1,2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_letter_far_down_a_file_tells_its_encoding(tmp_path, encoding):
    (path := tmp_path / "long.csv").write_text(words := "1.5,2\n" * 400_000 + "Maß\n", encoding)
    assert read_text(path)[-20:] == words[-20:]


def test_a_wrong_encoding_is_named(tmp_path):
    for content, encoding, message in (
        (table(), "klingon", "not an encoding"),
        (b"x1,u1 \xb0\n1,2\n3,4\n", "utf-8", "not valid utf-8"),
        (bytes(range(256)), None, "not a text file"),
    ):
        with pytest.raises(ValueError, match=message):
            read(tmp_path, content, encoding=encoding)
