"""Shorthand for reading a table and binding it, as a problem with `columns: all` would."""

import datetime as dt
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter

from tailbound.errors import InvalidInput
from tailbound.limits import Limits
from tailbound.problem.data import make_data
from tailbound.problem.document import parse_spec
from tailbound.problem.scenarios import bind_scenarios
from tailbound.tables.options import ReadOptions
from tailbound.tables.read import read_table


def read(content, limits=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options), limits or Limits())


def bind(table, /, random=None, **scenarios):
    random = random or {"r": {"columns": "all"}}
    return bind_scenarios(
        parse_spec({"variables": {}, "random": random, "scenarios": scenarios}), table
    )


def taken(bound):
    """The columns of the random name r, by name."""
    return {
        bound.table.columns[at]: bound.table.values[:, at].tolist() for at in bound.columns["r"]
    }


def scenarios(content, **options):
    return taken(bind(read(content, **options), **options))


def data_of(table):
    return make_data({}, {"a": table}, (), [])["a"].whole().array


def refused(function, *arguments, **options):
    with pytest.raises(InvalidInput) as caught:
        function(*arguments, **options)
    return str(caught.value)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def workbook(sheets):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"default_date_format": "yyyy-mm-dd"}) as book:
        book.set_properties({"created": dt.datetime(2020, 1, 1)})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.hide() if name == "hidden" else sheet.activate()
            for at, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if cell == "#N/A":
                        sheet.write_formula(at, column, "=NA()", None, cell)
                    else:
                        sheet.write(at, column, cell)
    return file.getvalue()
