"""Survey exports, workbooks, packed tables, fill values and meshes as the field writes them."""

import lzma
import re
import warnings
import zipfile
from pathlib import Path

import discretize
import numpy as np
import openpyxl
import pytest

import terasolve as ts
from terasolve.formats import table
from terasolve.job.loading import load_job

NAN = np.nan
CSV = "name,x,g\nP,1,5.5\nQ,2,6.5\n"


def saved(text, name="file"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def zipped(**members):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return "a.zip"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")
    return "a.xlsx"


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        (
            "/ X Y MAG\n/== == ==\n//Flight 1\nLine 10\n0 0 5.5\n1 0 *\nTie 9\n5 5 7",
            "MAG",
            [5.5, NAN, 7],
        ),
        ("/X MAG\n//Flight 1\nLINE L10.1\n* *\n1 2.5\nBase 9\n5 7\n", "MAG", [NAN, 2.5, 7]),
        ("X,Y,MAG\nLine,10\n0,0,*\nLine,20\n1,1,2.5\n2,2,3\n", "MAG", [NAN, 2.5, 3]),
        ("Line 1\n1.5\nLine 2\n2.5\n", None, [1.5, 2.5]),
        ("name g\nLine 1.5\nBase 2.5\nP 3\n", "g", [1.5, 2.5, 3]),
        ("/data/a.sac 1.5\n/data/b.sac 2.5\n", 1, [1.5, 2.5]),
        ("# x z\n> -Z5\n0 1.5\n> 2\n1 NaN\n>\n2 3\n", "z", [1.5, NAN, 3]),
        ("0 1.5\n>\n1 2.5\n", 1, [1.5, 2.5]),
    ],
)
def test_markers_and_dummies(text, column, expected):
    np.testing.assert_array_equal(ts.read_vector(saved(text), column=column), expected)


@pytest.mark.parametrize("cell", [">100", "> 100", "*****"])
def test_a_reading_out_of_range_is_no_marker(cell):
    with pytest.raises(ts.TerasolveError, match="line 2"):
        ts.read_vector(saved(f"1.5\n{cell}\n2.5\n"))


def test_packed_tables():
    packed = lzma.compress(CSV.encode())
    Path("a.xz").write_bytes(packed)
    assert ts.read_vector("a.xz", column="g").tolist() == [5.5, 6.5]
    Path("a.xz").write_bytes(packed[:-30])
    with pytest.raises(ts.TerasolveError, match="truncated"):
        ts.read_vector("a.xz", column="g")
    beside = {"__MACOSX/._a.csv": b"\0\5", "README": "A survey.\n"}
    assert ts.read_vector(zipped(a=CSV, **beside), column=2).tolist() == [5.5, 6.5]
    with pytest.raises(ts.TerasolveError, match="Unpack it"):
        ts.read_vector(
            zipped(a="%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2"), column=2
        )
    two = zipped(a=CSV, b=CSV.replace("5.5", "1.5"))
    assert ts.read_vector(two, column="b!g").tolist() == [1.5, 6.5]
    with pytest.raises(ts.TerasolveError, match=r"which table.*'a!g'"):
        ts.read_vector(two, column="g")
    with pytest.raises(ts.TerasolveError, match=r"which table.*line 4"):
        ts.read_vector(zipped(a=CSV, b=CSV + "R\n"), column="g")


def test_a_table_is_parsed_once_until_it_changes(monkeypatch):
    calls, parse = [], table.parse_table
    monkeypatch.setattr(table, "parse_table", lambda *given: calls.append(1) or parse(*given))
    saved(CSV)
    assert [ts.read_vector("file", column=c)[0] for c in "xg"] == [1, 5.5]
    assert len(calls) == 1
    assert ts.read_vector(saved(CSV.replace("5.5", "7.5")), column="g")[0] == 7.5


def test_workbooks():
    file = workbook(
        notes=[["Read me"]],
        gravity=[
            [None, "Survey", 2020],
            [],
            [None, "no.", "x", "g"],
            [None, "#1", 1, 1.234],
            [None, "#2", 2, "0.1"],
        ],
        magnetic=[["x", "t", "double"], [3, 1 / 3, "=2*B2"], [4, 5, "=2*B3"]],
    )
    assert ts.read_vector(file, column="g").tolist() == [1.234, 0.1]
    np.testing.assert_allclose(ts.read_vector(file, column="t"), [1 / 3, 5], rtol=1e-15)
    assert ts.read_vector(file, column="magnetic!x").tolist() == [3, 4]
    assert ts.read_vector(file, column="gravity!1").tolist() == [1, 2]
    for column, message in [
        ("x", "which table.*'gravity!x'"),
        ("double", "'magnetic'.*line 2.*formula with no saved value"),
        ("depth", "no column 'depth'"),
    ]:
        with pytest.raises(ts.TerasolveError, match=message):
            ts.read_vector(file, column=column)


def test_a_formula_gives_its_saved_value():
    with zipfile.ZipFile(workbook(data=[["g"], [1.5], ["=2*A2"]])) as file:
        parts = {name: file.read(name) for name in file.namelist()}
    parts = {k: re.sub(rb"</f><v\s*(/>|></v>)", b"</f><v>3</v>", v) for k, v in parts.items()}
    assert ts.read_vector(zipped(**parts)).tolist() == [1.5, 3]


def test_other_workbooks_are_named():
    Path("a.xls").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600))
    for file, ending in [("a.xls", "xls"), (zipped(**{"content.xml": "<a/>"}), "ods")]:
        with pytest.raises(ts.TerasolveError, match=rf"\(\.{ending}\).*Save it as \.xlsx"):
            ts.read_vector(file)


@pytest.mark.parametrize("fill", [-99999, -999.25, -9999.9, 99999, -32768, 1e32, -1e32, 9.97e36])
def test_a_fill_value_is_warned_of(fill):
    values = np.array([12.5, -3, fill, 40, NAN])
    np.save("b.npy", values.astype("f4"))
    np.savetxt("b.txt", values)
    for file in ("b.npy", "b.txt"):
        with pytest.warns(ts.TerasolveWarning, match="at index 2, and 1 such"):
            assert ts.read_vector(file)[2] == pytest.approx(fill)


@pytest.mark.parametrize(
    "values",
    [[100, 500, 999], [998, 998, 999], [-999, -800, 900], [1e19, 3e21], [999, 999], [0, 1e9]],
)
def test_ordinary_values_are_no_fill(values):
    np.save("b.npy", values)
    with warnings.catch_warnings(action="error"):
        assert ts.read_vector("b.npy").tolist() == values


@pytest.mark.parametrize("widths", ["50 2 * 20 50", "50 2* 20 50", "50, 2 *20, 50", "50 2*20,0 50"])
def test_repeats_in_a_mesh(widths):
    grid = ts.read_grid(saved(f"4 3 2\n355\xa0000 0 100\n{widths}\n3 * 10\n2 * 5\n"))
    assert (grid.edges[2] - 355000).tolist() == [0, 50, 70, 90, 140]


def test_meshes_that_are_not_read_are_named():
    tree = discretize.TreeMesh([4, 4], diagonal_balance=False)
    tree.refine(1)
    tree.write_UBC("quadtree")
    for file, message in [
        ("quadtree", "UBC 2-D mesh"),
        (saved("2\n-100 0 4\n100 8\n\n1\n0 50 5\n", "flat"), "UBC 2-D mesh"),
        (saved("2 1 1\n0 0 0\n1,500 20\n10\n10\n", "commas"), "line 3.*thousands"),
    ]:
        with pytest.raises(ts.TerasolveError, match=message):
            ts.read_grid(file)


@pytest.mark.parametrize("text", ["0;0;1 234,5\n1;1;2", "```\n0 0 1\u202f234.5\n1 1 2\n```"])
def test_thousands_in_triplets(text):
    assert (ts.open_matrix(saved(text)) @ np.ones(2)).tolist() == [1234.5, 2]


JOB = 'format_version = 1\noutput = "out"\n[matrix]\nsource = "A.npy"\n[data]\nb = "b.txt"\n'


def test_a_job_copied_from_a_page():
    copied = "```toml\n" + JOB.replace(" = ", "\xa0=\xa0").replace("b.txt", "b\xa0c") + "```\n"
    job = load_job(saved(copied)).job
    assert (job.output, job.data.b) == ("out", "b\xa0c")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (r'"data\new.txt"', "line 6.*backslash"),
        (r'"C:\Users\b.txt"', "line 6.*backslash"),
        ("\u201cb.txt\u201d", "line 6.*straight quotes"),
        ('"b.txt"\nsigma = 0,5', "line 7.*decimal point"),
        ("b.txt", "line 6.*in quotes"),
        ('"b.txt"\nscale = "2"', "scale: .*without quotes"),
    ],
)
def test_slips_in_a_job_name_their_mend(value, message):
    with pytest.raises(ts.TerasolveError, match=message):
        load_job(saved(JOB.replace('"b.txt"', value)))
