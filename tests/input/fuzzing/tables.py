"""Damaged table files of every format."""

import gzip
import io
import zipfile
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd

from input.fuzzing.damage import PIECES, mutated
from input.fuzzing.forms import dressed_table
from input.fuzzing.refusals import answer
from input.reading import bind, npy, read, workbook
from tailbound.tables import text

OPTIONS = {
    "header": [True, False],
    "decimal": [".", ","],
    "delimiter": [",", ";", " ", "\t"],
    "skip_rows": [0, 1, 50],
    "skip_footer": [0, 1, 50],
    "encoding": ["utf-8", "utf-16", "utf-7", "cp1252"],
    "drop_incomplete": [True],
    "include": ["0", "a"],
    "exclude": ["0", "a"],
}


@cache
def binary_tables():
    frame = pd.DataFrame({"Date": ["2020-01-01", "2020-01-02"], "a": [1.5, 2], "b": [3, 4]})
    sheet = workbook({"Data": [list(frame), *frame.to_numpy().tolist()]})
    return [
        sheet,
        frame.to_parquet(),
        npy(np.eye(3)),
        npy(frame[["a", "b"]].to_records()),
        gzip.compress(frame.to_csv().encode(), mtime=0),
    ]


def mutated_workbook(rng):
    with (
        zipfile.ZipFile(io.BytesIO(binary_tables()[0])) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        chosen = rng.choice([name for name in old.namelist() if name.startswith("xl/")])
        for name in old.namelist():
            new.writestr(name, mutated(rng, old.read(name)) if name == chosen else old.read(name))
    return file.getvalue()


def tables(rng):
    """A damaged file is refused, or gives finite numbers; Polars and the csv module agree on it."""
    source = rng.random()
    if source < 0.15:
        content = mutated_workbook(rng)
    elif source < 0.4:
        content = mutated(rng, rng.choice(binary_tables()))
    elif source < 0.5:
        content = b"".join(rng.choices([*PIECES, b"1", b"2.5", b"\n", b","], k=rng.randrange(30)))
    elif source < 0.7:
        rows = [f"{rng.choice('xyz')},{rng.random():.3f},{rng.randrange(99)}\n" for _ in range(80)]
        content = mutated(rng, "".join(["k,a,b\n", *rows]).encode())
    else:
        content = mutated(rng, dressed_table(rng)[2])
    options = {key: rng.choice(values) for key, values in OPTIONS.items() if rng.random() < 0.06}
    if (table := answer(read, content, **options)) is None:
        return False
    table.report.model_dump_json()
    if table.report.format == "text":
        with patch.object(text, "plain_block", return_value=None):
            general = read(content, **options)
        assert np.array_equal(table.values, general.values, equal_nan=True), content
    if bound := answer(bind, table):
        assert np.isfinite(bound.table.values[:, bound.columns["r"]]).all()
    return True
