"""Seeded fuzzers. The tests run a slice of each; for a long run:

    PYTHONPATH=tests python -m input.fuzzing NAME SECONDS [FIRST_SEED]

Each takes a random.Random. An InvalidInput is a fine answer, and any other error is a fault.
"""

import faulthandler
import gzip
import io
import json
import random
import sys
import time
import traceback
import warnings
import zipfile
from functools import cache
from itertools import count
from unittest.mock import patch

import numpy as np
import pandas as pd

from input.reading import bind, npy, read, workbook
from tailbound.errors import InvalidInput
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_document, parse_spec
from tailbound.tables import lines, text

PIECES = [
    *(bytes([sign]) for sign in b",;\t |\n\r\"'#.-+%$()e0\x00\xff\xe9{}[]:&*!?<>\\"),
    *(
        b"\xef\xbb\xbf",
        b"\r\n",
        b"NaN",
        b"1e999",
        b"Total",
        b"Date",
        b"9" * 30,
        b"sep=;\n",
        b"null",
    ),
    *(
        b"<<: ",
        b"- ",
        b"---\n",
        b"!!int ",
        b"\\ud800",
        b"\\U99999999",
        b"%YAML 1.3\n",
        b"&a ",
        b"*a",
    ),
]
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


def mutated(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = rng.randrange(len(content) + 1)
        source = rng.randrange(len(content) + 1)
        new = rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), content[source : source + 30]])
        content[at : at + rng.choice([0, len(new), len(new), 1, 20])] = new
    return bytes(content)


def answer(function, *arguments, **options):
    """The function's value, or None after a refusal that is fit to show."""
    try:
        with warnings.catch_warnings(action="error"):
            return function(*arguments, **options)
    except InvalidInput as error:
        assert 0 < len(str(error).encode()) < 5000
        return None


def dressed_table(rng):
    """Names, values, and their text in a random mix of ordinary forms."""
    rows, width = rng.choice([2, 3, 6, 30, 70]), rng.choice([1, 2, 3, 6])
    scale, digits = rng.choice([(0.02, 6), (3, 2), (3000, 2), (1e7, 1), (300, 0)])
    values = np.array(
        [[round(rng.gauss(0, scale), digits) for _ in range(width)] for _ in range(rows)]
    )
    delimiter = rng.choice(",,;\t| ")
    spaced = delimiter != " "
    marks = rng.choice([".,", ".'", ",.", ",\xa0"])
    grouping = rng.choice(["", "", ","]) if digits else ""
    negative = rng.choice(["-{}", "-{}", "({})", "{}-", "−{}"])
    sign = rng.choice(["{}", "{}", "${}", "{}€", "{} €" if spaced else "{}"])
    quote_all = rng.random() < 0.15

    def number(value):
        cell = f"{abs(value):{grouping}.{digits}f}".translate(str.maketrans(".,", marks))
        return (negative if value < 0 else "{}").format(sign.format(cell))

    def line(cells):
        needed = [quote_all or delimiter in cell for cell in cells]
        return delimiter.join(f'"{c}"' if q else c for c, q in zip(cells, needed, strict=True))

    names = rng.sample(["a", "Wind farm", "S&P 500", "x1", "Loss, EUR", "é", "10Y", "B_2"], width)
    day = pd.Timestamp("2019-03-15")
    marker, cell = rng.choice(
        [
            (None, None),
            ("Date", lambda at: f"{day + pd.Timedelta(days=at):%d.%m.%Y}"),
            ("When", lambda at: f"{day + pd.Timedelta(days=at):%b %d, %Y}"),
            ("date", lambda at: f"{day + pd.Timedelta(days=at):%Y%m%d}"),
            ("" if spaced else "id", str),
            ("Region", lambda at: f"north {at}"),
        ]
    )
    body = [
        [cell(at), *map(number, row)] if cell else [*map(number, row)]
        for at, row in enumerate(values)
    ]
    header = [marker, *names] if cell else names
    title = rng.choice(
        [[], [], ["Our scenarios", ""], ["# seed 1"], ["Report for 2019, final", ""]]
    )
    written = [
        *title,
        line(header),
        *map(line, body),
        *rng.choice([[], [""], ["", "Source: own work", ""]]),
    ]
    content = rng.choice(["\n", "\r\n", "\r"]).join(written)
    return names, values, content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def forms(rng):
    """An ordinary table is read exactly, or else refused. Returns whether it was read."""
    names, values, content = dressed_table(rng)
    with patch.object(lines, "BLOCK_BYTES", rng.choice([200, 2**20])):
        bound = answer(lambda: bind(read(content)))
    if bound is not None:
        assert list(bound.table.columns) == names, content
        assert np.array_equal(bound.table.values, values), content
    return bound is not None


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


PROBLEM = {
    "name": "sample",
    "variables": {
        "x": {"size": 2, "lower": [0, None], "upper": 1, "labels": ["a", "b"]},
        "y": {"lower": -1, "upper": 2},
        "z": {"like": "r", "lower": 0, "sum": 1},
    },
    "data": {"c": 0.9, "v": [1, 2], "m": [[2, 1], [1, 2]]},
    "scenarios": {
        "columns": ["p", "s", "t", "u"],
        "rows": [[1, 2, 3, 1], [3, -1, 0.5, 2]],
        "probability": "p",
    },
    "random": {
        "r": {"columns": "all"},
        "d": {"column": "u"},
        "w": {"distribution": "gamma", "a": 2, "scale": 3},
        "n": {"distribution": "multivariate_normal", "mean": [0, 1], "cov": [[2, 1], [1, 2]]},
    },
    "define": {"loss": "-r @ z + w * y"},
    "minimize": "cvar(loss, c) + sum_squares(x - v)",
    "subject_to": {"cap": "mean(n @ x) <= 4"},
    "options": {"chains": 2, "tolerance": 0.1, "constants": {"C_G": [1]}},
}
ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1,
    2,
    0.5,
    10**12,
    10**400,
    1e308,
    -1e308,
    1e-320,
    float("inf"),
    float("nan"),
]
ODD_VALUES += [
    "",
    "all",
    "x",
    "r",
    "c",
    "v",
    "norm",
    "poisson",
    "t",
    "multivariate_t",
    "\ud800",
    "1e3",
    "é" * 3000,
]
ODD_VALUES += [
    [],
    {},
    [[]],
    [1],
    [1, 2],
    [1, 2, 3],
    [None],
    ["s"],
    [1, [2]],
    [[1, 2], [2, 1]],
    [[[1]]],
    {"file": "a"},
]
ODD_KEYS = [
    "size",
    "like",
    "sum",
    "max_norm",
    "start",
    "df",
    "loc",
    "mu",
    "shape",
    "maximize",
    "x",
    "cvar",
    "a b",
    "\ud800",
    "",
]


def changed(rng, value):
    """A copy with one part replaced, removed or added."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.07:
        del value[key]
    elif isinstance(value, dict) and rng.random() < 0.1:
        value[rng.choice(ODD_KEYS)] = rng.choice(ODD_VALUES)
    else:
        value[key] = changed(rng, value[key])
    return value


def documents(rng):
    """A damaged document is refused, or gives a form that survives JSON."""
    content = json.dumps(changed(rng, PROBLEM), indent=rng.choice([None, 1])).encode()
    if rng.random() < 0.5:
        content = content.replace(b'"', b"")
        content = (
            content[1:-1].replace(b",\n", b"\n").translate(None, b"{}")
            if rng.random() < 0.5
            else content
        )
    if (
        document := answer(parse_document, mutated(rng, content) if rng.random() < 0.6 else content)
    ) is None:
        return False
    if (spec := answer(parse_spec, document.data)) is not None:
        written = spec.model_dump_json()
        assert parse_spec(parse_document(written.encode()).data).model_dump_json() == written
    return spec is not None


LEAVES = [
    "x",
    "y",
    "z",
    "r",
    "d",
    "w",
    "n",
    "c",
    "v",
    "m",
    "loss",
    "x[0]",
    "0",
    "1",
    "2",
    "0.5",
    "-1",
    "1e308",
    "1e-320",
    "9" * 400,
]
TEMPLATES = [
    *(f"({{}} {sign} {{}})" for sign in ["+", "+", "-", "*", "*", "/", "@", "^"]),
    *(
        f"{name}({{}})"
        for name in [
            "sum",
            "sum",
            "abs",
            "pos",
            "square",
            "sqrt",
            "exp",
            "log",
            "logistic",
            "huber",
        ]
    ),
    *(
        f"{name}({{}})"
        for name in ["max", "min", "norm", "sum_squares", "log_sum_exp", "mean", "-"]
    ),
    *(
        f"{name}({{}}, {{}})"
        for name in ["maximum", "minimum", "norm", "huber", "quad_form", "cvar"]
    ),
    *(
        "cvar({}, 0.9)",
        "{}[{}]",
        "{}[{}:{}]",
        "{}[::-1]",
        "{}[:, {}]",
        "[{}, {}]",
        "({}).T",
        "norm({}, p={})",
    ),
]
SIGNS = [
    *"()[],:.*/@^<>=-+_ \n\x00²é٣",
    "**",
    "//",
    "...",
    "<=",
    "inf",
    "1_",
    "0x1",
    "1j",
    "007",
    "if",
    "lambda",
]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(LEAVES)
    return rng.choice(TEMPLATES).format(*(expression(rng, depth - 1) for _ in range(3)))


def is_built(data):
    return answer(lambda: build_problem(parse_spec(data))) is not None


def expressions(rng):
    """Any text is built into a problem or refused."""
    written = expression(rng, rng.choice([1, 2, 2, 3, 5]))
    written = rng.choice(["{}", "mean({})", "cvar(sum({}), c)"]).format(written)
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        at = rng.randrange(len(written) + 1)
        written = written[:at] + rng.choice(SIGNS) + written[at + rng.randrange(2) :]
    if rng.random() < 0.5:
        return is_built(PROBLEM | {"minimize": written})
    relation = rng.choice(["<=", "<=", ">=", "=="])
    return is_built(PROBLEM | {"subject_to": {"cap": f"{written} {relation} {expression(rng, 1)}"}})


def problems(rng):
    """So is a problem with any value in any place."""
    data = changed(rng, PROBLEM)
    return is_built(changed(rng, data) if rng.random() < 0.3 else data)


def run(fuzzer, seconds, first_seed):
    started, accepted, faults = time.monotonic(), 0, {}
    for seed in count(first_seed):
        faulthandler.dump_traceback_later(60, exit=True)
        print(f"\rseed {seed}", end="", file=sys.stderr)
        try:
            accepted += fuzzer(random.Random(seed))
        except BaseException as error:  # a panic in Rust is no Exception
            place = traceback.extract_tb(error.__traceback__)[-1]
            faults.setdefault(f"{place.filename}:{place.lineno}", []).append(
                (seed, repr(error)[:400])
            )
        if time.monotonic() - started > seconds:
            break
    print(f"\n{seed - first_seed + 1} inputs, {accepted} accepted")
    for place, found in faults.items():
        print(f"{len(found)} at {place}", *found[:4], sep="\n    ")
    return bool(faults)


if __name__ == "__main__":
    name, seconds, *first = sys.argv[1:]
    sys.exit(run(globals()[name], float(seconds), int(first[0]) if first else 0))
