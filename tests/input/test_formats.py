"""Workbooks, Parquet, .npy files and data frames, and the stored folder."""

import datetime as dt
import gzip
import io
import json
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from input.reading import bind, data_of, npy, read, refused, scenarios, taken, workbook
from tailbound.errors import TailboundError
from tailbound.tables import table as table_module
from tailbound.tables.frames import write_frame
from tailbound.tables.read import read_table, table_from
from tailbound.tables.store import import_table, open_table

VALUES = np.random.default_rng(2).normal(0, 0.01, (12, 2))
EXPECTED = {"a": VALUES[:, 0].tolist(), "b": VALUES[:, 1].tolist()}
DAYS = [dt.date(2020, 1, day) for day in range(1, 13)]
EXACT = VALUES.round(15)  # xlsxwriter keeps 16 digits
ROWS = [["When", "a", "b"], *([day, *row] for day, row in zip(DAYS, EXACT.tolist(), strict=True))]
NOTES = [["About"], ["Daily returns"], ["Version", 2]]

WORKBOOKS = {
    "plain": {"Data": ROWS},
    "title, offset and total": {
        "Data": [[], [None, "Returns"], [], *([None, *row] for row in ROWS), [None, "Total", 1, 2]]
    },
    "notes first": {"Notes": NOTES, "Data": ROWS, "Empty": []},
    "hidden sheet": {"hidden": [["x"], [1], [2]], "Data": ROWS},
    "numbers as text": {"Data": [[str(cell) for cell in row] for row in ROWS]},
    "decimal commas as text": {
        "Data": [*ROWS[:6], *([str(cell).replace(".", ",") for cell in row] for row in ROWS[6:])]
    },
    "blank row": {"Data": [*ROWS[:4], [], *ROWS[4:]]},
}


@pytest.mark.parametrize("form", WORKBOOKS)
def test_a_workbook_keeps_every_digit(form):
    assert scenarios(workbook(WORKBOOKS[form])) == {
        "a": EXACT[:, 0].tolist(),
        "b": EXACT[:, 1].tolist(),
    }


def test_a_sheet_is_chosen_by_name_where_several_hold_numbers():
    content = workbook({"Prices": ROWS, "Returns": [["x"], [1.5], [2]]})
    assert "'Prices', 'Returns'" in refused(read, content)
    assert "Did you mean 'Returns'" in refused(read, content, sheet="return")
    assert scenarios(content, sheet="Returns") == {"x": [1.5, 2]}


@pytest.mark.parametrize("cell", [None, "#N/A", True, "oops", dt.date(2020, 5, 1)])
def test_a_bad_cell_in_a_workbook_has_the_row_that_the_sheet_shows(cell):
    rows = [[], *ROWS[:5], [DAYS[0], 0.5, cell], *ROWS[5:]]
    assert "Row 7 of the file, column 'b'" in refused(scenarios, workbook({"Data": rows}))


@pytest.mark.parametrize("at", [1, 2, 3])
def test_a_row_of_error_values_is_not_taken_as_blank(at):
    rows = [["a", "b"], [1.5, 2], [3, 4.5]]
    rows.insert(at, ["#N/A", "#N/A"])
    assert f"Row {at + 1} of the file" in refused(
        scenarios, workbook({"Notes": NOTES, "Data": rows})
    )


MATRIX = np.arange(600.0).reshape(200, 3)
ARRAYS = {
    "float64": MATRIX,
    "float32": MATRIX.astype("f4"),
    "big-endian": MATRIX.astype(">f8"),
    "Fortran": np.asfortranarray(MATRIX),
    "Fortran integers": np.asfortranarray(MATRIX, "i2"),
    "vector": MATRIX.ravel(),
    "one column": MATRIX[:, :1],
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("form", ARRAYS)
def test_an_array_is_stored_in_chunks_and_opened_again(form, pack, tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "CHUNK_CELLS", 20)
    array, path = ARRAYS[form], tmp_path / "upload"
    matrix = array.reshape(len(array), -1)
    path.write_bytes(pack(npy(array)))
    assert np.array_equal(data_of(read_table(path)), array)
    stored = import_table(path, tmp_path / "stored")
    table = open_table(tmp_path / "stored")
    assert table.key == stored.key and table.columns == ("0", "1", "2")[: matrix.shape[1]]
    assert table.values.dtype == float and table.values.flags.c_contiguous
    assert np.array_equal(np.load(table.path), matrix) and np.array_equal(data_of(table), array)
    np.testing.assert_allclose(
        [table.low, table.high, table.mean], [matrix.min(0), matrix.max(0), matrix.mean(0)]
    )


UNUSABLE = {
    "pickled": npy(np.array([{}, 1], dtype=object)),
    "a pickle": pickle.dumps(MATRIX),
    "complex": npy(MATRIX + 1j),
    "shape (2, 3, 4)": npy(np.zeros((2, 3, 4))),
    "empty": npy(np.zeros((0, 3))),
    "cut short": npy(MATRIX)[:-8],
    "more than one array": npy(MATRIX) * 2,
    "header is damaged": npy(MATRIX)[:30],
    "does not unpack": gzip.compress(npy(MATRIX))[:-20],
    "Parquet file is damaged": pd.DataFrame(EXPECTED).to_parquet()[:-20],
    ".xls": b"\xd0\xcf\x11\xe0" + bytes(100),
}


@pytest.mark.parametrize("words", UNUSABLE)
def test_an_unusable_file_is_refused_by_name_and_leaves_nothing(words, tmp_path):
    (tmp_path / "upload").write_bytes(UNUSABLE[words])
    message = refused(import_table, tmp_path / "upload", tmp_path / "stored", name="mine.bin")
    assert message.startswith("mine.bin: ") and words in message
    assert not (tmp_path / "stored").exists()


def test_a_missing_file_is_refused(tmp_path):
    assert "absent.csv: The file cannot be opened" in refused(read_table, tmp_path / "absent.csv")


FRAMES = {
    "pandas": pd.DataFrame(EXPECTED),
    "pandas with an index": pd.DataFrame(EXPECTED, index=np.arange(12.0)[::-1] / 2),
    "pandas with dates and labels": pd.DataFrame(
        {
            "at": pd.date_range("2020", periods=12, tz="UTC"),
            "kind": pd.Categorical(["u", "v"] * 6),
            "on": True,
            **EXPECTED,
        }
    ),
    "pandas with its index as a column": pd.DataFrame(EXPECTED).reset_index(),
    "pandas nullable": pd.DataFrame(EXPECTED, dtype="Float64"),
    "pandas objects": pd.DataFrame(EXPECTED, dtype=object),
    "pandas text": pd.DataFrame(EXPECTED).map(repr),
    "Polars": pl.DataFrame({"at": DAYS, "Date": range(20200101, 20200113), **EXPECTED}),
    "lazy Polars": pl.LazyFrame(EXPECTED),
    "mapping": EXPECTED,
    "records": pd.DataFrame(EXPECTED).to_records(index=False),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_reads_the_same_here_and_through_a_file(form, tmp_path):
    table = table_from(FRAMES[form])
    write_frame(FRAMES[form], tmp_path / "frame")
    again = read_table(tmp_path / "frame")
    assert taken(bind(table)) == taken(bind(again)) == EXPECTED
    assert table.report.left_out == again.report.left_out


@pytest.mark.parametrize("form", [form for form in FRAMES if form.startswith("pandas")])
def test_parquet_from_pandas(form):
    assert scenarios(FRAMES[form].to_parquet()) == EXPECTED


def test_parquet_decimals_and_small_integers():
    pl.DataFrame({"a": [Decimal("1.125")], "b": pl.Series([3], dtype=pl.UInt8)}).write_parquet(
        file := io.BytesIO()
    )
    assert scenarios(file.getvalue()) == {"a": [1.125], "b": [3]}


@pytest.mark.parametrize(
    "source",
    [
        np.array([[1, 2], [3, np.nan]]),
        np.ma.masked_equal([[1, 2], [3, 4]], 4),
        [[1, 2], [3, None]],
        pd.DataFrame({"0": [1, 3], "1": pd.array([2, None], dtype="Int64")}),
        pd.DataFrame({"0": [1, 3], "1": [2.125, "oops"]}),
        pl.DataFrame({"0": [1, 3], "1": [2, None]}),
    ],
)
def test_a_gap_in_a_frame_or_array(source):
    assert "Row 2 (counting from 1), column '1'" in refused(bind, table_from(source))


def test_a_matrix_is_not_copied():
    assert np.shares_memory(bind(table_from(MATRIX)).table.values, MATRIX)


def test_a_stored_table_keeps_its_report_and_what_binding_needs(tmp_path):
    (tmp_path / "upload").write_text("Title\nyear,p,x,y\n2019,1,2.5,\n\n2020,-1,3,4\n")
    before = read_table(tmp_path / "upload")
    table = import_table(tmp_path / "upload", tmp_path / "stored")
    assert table.report == before.report
    assert taken(bind(table, {"r": {"columns": ["year", "x"]}})) == {
        "year": [2019, 2020],
        "x": [2.5, 3],
    }
    assert "Row 5, column 'p'" in refused(bind, table, probability="p", exclude="y")


def test_a_folder_from_a_newer_version_is_refused(tmp_path):
    (tmp_path / "table.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(TailboundError, match="newer"):
        open_table(tmp_path)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("cost\n1\n2\n", [1, 2]),
        ("a,b,c\n1,2,3\n", [1, 2, 3]),
        ("asset,mu\nx,0.5\ny,0.25\n", [0.5, 0.25]),
        (",a,b\na,1,0.5\nb,0.5,2\n", [[1, 0.5], [0.5, 2]]),
        ("1 0 0\n0 1 0\n0 0 1\n", np.eye(3).tolist()),
    ],
)
def test_a_constant_from_a_file(content, expected):
    assert data_of(read(content)).tolist() == expected


def test_a_constant_loses_no_row_or_unnamed_column():
    assert "Row 2" in refused(data_of, read("a,b\n1,\n2,3\n", drop_incomplete=True))
    assert "include" in refused(data_of, read("".join(f"{at},0.5\n" for at in range(1, 10))))


def test_workers_and_specs_do_not_import_polars():
    modules = (
        "tables.table tables.options tables.store problem.spec problem.document problem.scenarios"
    )
    imports = "; ".join(f"import tailbound.{module}" for module in modules.split())
    subprocess.run(
        [sys.executable, "-c", f"import sys; {imports}; assert 'polars' not in sys.modules"],
        check=True,
    )
