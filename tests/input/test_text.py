"""Text tables: each ordinary form gives the clean file's numbers, and a doubt is refused."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from input.reading import bind, read, refused, scenarios
from tailbound.tables import lines

VALUES = np.random.default_rng(1).normal(0, 2000, (90, 3)).round(2)
DAYS = pd.bdate_range("2019-03-15", periods=len(VALUES))
NAMES = ["JCI", "Société", "MO"]


def table(number=str, delimiter=",", day="%Y-%m-%d", first="Date", names=NAMES):
    rows = [[when.strftime(day), *map(number, row)] for when, row in zip(DAYS, VALUES, strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in [[first, *names], *rows])


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


CLEAN = table()
HEADER, BODY = CLEAN.split("\n", 1)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
ENCODINGS = [
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1252",
    "mac-roman",
    "cp850",
]
DATES = [
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%d %B %Y",
    '"%b %d, %Y"',
    "%Y%m%d",
    "%Y-%m-%d %H:%M:%S",
]
FORMS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n"]},
    **{
        f"delimiter {mark!r}": table(delimiter=mark)
        for mark in [*";\t| ", ", ", " , ", "   ", ",\t"]
    },
    **{f"dates {day}": table(day=day) for day in DATES},
    **{f"dates {day} under an odd name": table(day=day, first="When") for day in DATES},
    **{f"dates {day} and tabs": table(day=day, delimiter="\t") for day in DATES},
    **{
        f"{name} over months": table(day="%Y%m", first=name)
        for name in ["DATE", "month", "TradeDate", ""]
    },
    "decimal commas": table(lambda v: str(v).replace(".", ","), ";", "%d.%m.%Y"),
    "decimal commas and tabs": table(lambda v: str(v).replace(".", ","), "\t"),
    "decimal commas and spaces": table(lambda v: str(v).replace(".", ","), " "),
    "quoted decimal commas": table(lambda v: f'"{european(v)}"'),
    "thousands points": table(european, ";"),
    "thousands commas": table('"{:,}"'.format),
    "thousands spaces": table(lambda v: european(v).replace(".", " "), ";"),
    "thousands thin spaces": table(lambda v: european(v).replace(".", "\u202f"), ";"),
    "thousands apostrophes": table(lambda v: f"{v:,}".replace(",", "'"), ";"),
    "percent": table(lambda v: f"{v * 100:.0f}%"),
    "spaced percent": table(lambda v: f"{v * 100:.1f} %".replace(".", ","), ";"),
    "dollars": table(lambda v: f'"{"-" * int(v < 0)}${abs(v):,}"'),
    "euros": table(lambda v: f"{european(v)} €", ";").encode("cp1252"),
    "currency codes": table("CHF {}".format),
    "accounting": table(lambda v: f'" $({-v:,})"' if v < 0 else f'" ${v:,} "'),
    "trailing minus": table(lambda v: f"{-v}-" if v < 0 else str(v)),
    "typographic minus": table(lambda v: str(v).replace("-", "−")),
    "Fortran exponents": table(lambda v: f"{v:+.8E}".replace("E", "D"), " "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces around quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "single quotes": re.sub(r"[^,\n]+", r"'\g<0>'", CLEAN),
    "text formulas": table('="{}"'.format),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "title": f"Daily returns, 2019\n\n{CLEAN}",
    "padded title": f"Daily returns,,,\n,,,\n{CLEAN},,,\n,,,\n",
    "title and spaces": f"Daily returns of three stocks\n{table(delimiter=' ')}",
    "export details": f"Source,Exchange\nRows,90\nCreated,2024-01-02\n{CLEAN}",
    "group names": f",Stocks,,Tobacco\n{CLEAN}",
    "units": f"{HEADER}\n,[EUR],-,MW\n{BODY}",
    "comments": f"# seed 1, 90 rows\n{HEADER}\n# first\n{BODY}# end\n",
    "declared delimiter": f"sep=;\n{table(delimiter=';')}",
    "total": f"{CLEAN}Total,1,2,3\n",
    "statistics and notes": f"{CLEAN}\nMean,1,2,3\nStd,1,2,3\n\nSource: our own figures\n",
    "blank columns": re.sub(r"(?m)^([^,\n]+),(.*)$", r",\1,,\2,", CLEAN),
    "delimiter after the rows only": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "delimiter after the header only": f"{HEADER},\n{BODY}",
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "labels of two lines": table(day='"day\n%a, ""%b"""', first="Case"),
    "name of two lines": table(first='"Trade\ndate"'),
    "stray byte": table(day="Zürich").encode().replace(b"Z", b"\xff", 1),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "zip": zipped(CLEAN),
    "pandas index": FRAME.to_csv(),
    "shuffled pandas index": FRAME.set_axis(np.arange(90) * 37 % 90).to_csv(),
    "pandas index saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "printed frame": FRAME.to_string(),
    "R row names": FRAME.set_axis(range(1, 91)).to_csv(sep=" ", index_label=False, quoting=2),
    **{
        f"index named {name}": FRAME.set_axis(range(1, 91)).to_csv(index_label=name)
        for name in ["id", "Scenario", "scenario_id", "No.", "#", "t", "index", "Year", "Run #"]
    },
    "NumPy header": "# " + FRAME.to_csv(sep=" ", index=False),
}


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(lines, "BLOCK_BYTES", 500)


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form(form, blocks):
    found = scenarios(FORMS[form])
    assert list(found) == NAMES
    assert approx(VALUES, rel=1e-14) == np.array(list(found.values())).T


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Доходность акций", "cp1251"),
        ("股票收益率", "gbk"),
        ("株式の収益率", "cp932"),
        ("주식 수익률", "cp949"),
    ],
)
def test_a_code_page_is_guessed_with_a_warning_or_given(name, encoding):
    content = table(names=[name, "b", "c"]).encode(encoding)
    guessed = read(content)
    assert guessed.values.tolist() == VALUES.tolist() and "encoding" in guessed.report.warnings[0]
    assert guessed.columns[0] == read(content, encoding=encoding).columns[0] == name


SMALL = {
    "1.5,2\n3,4\n": {"0": [1.5, 3], "1": [2, 4]},
    "1 2\n3 4\n": {"0": [1, 3], "1": [2, 4]},
    "100 200\n300 400\n": {"0": [100, 300], "1": [200, 400]},
    "1,2,3\n": {"0": [1], "1": [2], "2": [3]},
    "7": {"0": [7]},
    "a,1.5\nb,2.5\n": {"1": [1.5, 2.5]},
    "2019-01-01,1.5\n2019-01-02,2.5\n": {"1": [1.5, 2.5]},
    "20190101,1.5\n20190102,2.5\n20190103,1\n": {"1": [1.5, 2.5, 1]},
    "Returns\n\n1.5,2\n3,4.5\n": {"0": [1.5, 3], "1": [2, 4.5]},
    "loss\n1\n2\n3\n": {"loss": [1, 2, 3]},
    "net loss\n1.5\n2\n": {"net loss": [1.5, 2]},
    "Title\n\nloss\n1\n2\n\n\n": {"loss": [1, 2]},
    "loss\n1,5\n2,25\n": {"loss": [1.5, 2.25]},
    "net loss\n1,5\n2\n-3,25\n": {"net loss": [1.5, 2, -3.25]},
    "0,5\n0,05\n1,5\n": {"0": [0.5, 0.05, 1.5]},
    "loss\n12 %\n5 %\n": {"loss": [0.12, 0.05]},
    "net loss\n1 234,5\n2 000,25\n": {"net loss": [1234.5, 2000.25]},
    'loss\n"1,234.5"\n7\n': {"loss": [1234.5, 7]},
    "a,b\n1,5\n2,25\n": {"a": [1, 2], "b": [5, 25]},
    'a,b\n"1,234",987\n"12,34,567",1\n': {"a": [1234, 1234567], "b": [987, 1]},
    "a\tb\n1.234\t2.500\n": {"a": [1.234], "b": [2.5]},
    "a;b\n1.234;0,5\n": {"a": [1234], "b": [0.5]},
    "a,b\n$ -,$5\n": {"a": [0], "b": [5]},
    "Date,7203,6758\n2019-01-01,1,2\n2019-01-02,3,4\n": {"7203": [1, 3], "6758": [2, 4]},
    "Date,0.25,0.5\n20190101,1.5,2\n20190102,3,4\n": {"0.25": [1.5, 3], "0.5": [2, 4]},
    "name,2019,2020\nx,1,2\ny,3,4\n": {"2019": [1, 3], "2020": [2, 4]},
    ",0,1\n0,5,6\n1,7,8\n": {"0": [5, 7], "1": [6, 8]},
    "0,1,2\n" + "0.5,1.5,2.5\n" * 9: {"0": [0.5] * 9, "1": [1.5] * 9, "2": [2.5] * 9},
    "1M,10Y\n1,2\n": {"1M": [1], "10Y": [2]},
    "NA,EU\n1,2\n": {"NA": [1], "EU": [2]},
    "Rows,2\nDate,x\n2019-01-01,1\n2019-01-02,2\n": {"x": [1, 2]},
    "case,x\ngood,3\nbad,1\naverage,2\n": {"x": [3, 1, 2]},
    "case,x\n#1,3\n#2,1\n": {"x": [3, 1]},
    "#,x\n1,3.5\n2,1\n": {"x": [3.5, 1]},
    "x,note\n1,fine\n2\n3,\n": {"x": [1, 2, 3]},
    "x,held\n1,TRUE\n2,FALSE\n": {"x": [1, 2]},
    "Index,time\n0.01,3.5\n-0.02,1.5\n0.03,2\n": {
        "Index": [0.01, -0.02, 0.03],
        "time": [3.5, 1.5, 2],
    },
    "time,x\n0.0,5\n0.1,3\n0.2,4\n": {"x": [5, 3, 4]},
    "Year,Month,Day,x\n2019,12,31,1\n2020,1,1,2\n": {"x": [1, 2]},
}


@pytest.mark.parametrize("content", SMALL)
def test_a_small_table(content):
    assert scenarios(content) == SMALL[content]


COUNTING = "stage,x\n" + "".join(f"{at},{at % 3}.5\n" for at in range(1, 11))
DOUBTS = [
    ("a;b\n1,234;5\n", "decimal", {"decimal": "comma"}, {"a": [1.234], "b": [5]}),
    ("a;b\n1.234;5\n", "decimal", {"decimal": ","}, {"a": [1234], "b": [5]}),
    ("a\tb\n1.234\t987\n", "decimal", {"decimal": "point"}, {"a": [1.234], "b": [987]}),
    ("0\n1.5\n2.5\n", "header", {"header": True}, {"0": [1.5, 2.5]}),
    ("oops,0.5\n1.5,2\n", "header", {"header": True}, {"oops": [1.5], "0.5": [2]}),
    (
        "2019,2020\n" + "1.5,2.5\n" * 4,
        "header",
        {"header": True},
        {"2019": [1.5] * 4, "2020": [2.5] * 4},
    ),
    ("0,1\n0.5,0.5\n", "header", {"header": False}, {"0": [0, 0.5], "1": [1, 0.5]}),
    ("u,v\na,b\n1,2\n3,4\n", "skip_rows: 1", {"skip_rows": 1}, {"a": [1, 3], "b": [2, 4]}),
    (
        "a,b\n5,1\n2,7\n4,3\n11,11\n",
        "skip_footer",
        {"skip_footer": 1},
        {"a": [5, 2, 4], "b": [1, 7, 3]},
    ),
    ("k,a\nx,1\nSubtotal,1\ny,2\n", "total", {"skip_footer": 0}, {"a": [1, 1, 2]}),
    (COUNTING, "counts the rows", {"exclude": "stage"}, {"x": [1.5, 2.5, 0.5] * 3 + [1.5]}),
    (
        "SE,NO\n5,900\n4,100\n6,500\n",
        "'NO' may not",
        {"include": "NO"},
        {"SE": [5, 4, 6], "NO": [900, 100, 500]},
    ),
    (
        "x,Year to date\n5,0.5\n4,0.1\n6,0.3\n",
        "may not",
        {"exclude": "Year to date"},
        {"x": [5, 4, 6]},
    ),
    ("a,,b\n1,2,3\n", "no name", {"include": "1"}, {"a": [1], "1": [2], "b": [3]}),
    ("a,b\n5 MW,1\n7 MW,2\n", "'5 MW'", {"exclude": "a"}, {"b": [1, 2]}),
    ("a:b\n1:2\n", "delimiter", {"delimiter": ":"}, {"a": [1], "b": [2]}),
    ("a,b\n1,2\n3\n5,6\n", "ragged: row 3", {"drop_incomplete": True}, {"a": [1, 5], "b": [2, 6]}),
]


@pytest.mark.parametrize(("content", "words", "options", "expected"), DOUBTS)
def test_a_doubt_is_refused_and_an_option_settles_it(content, words, options, expected):
    assert words in refused(scenarios, content)
    assert scenarios(content, **options) == expected


REFUSALS = {
    "": "empty",
    "\n,,\n": "empty",
    "a,b\n": "no rows",
    "a,b\nx,y\n": "No column holds numbers",
    "a,b, a\n1,2,3\n": "columns 1 and 3 are both named 'a'",
    "a,b\n1,2\n1,234.5,6\n3,4\n": "row 3 has 3 cells",
    "a,b,\n1,2,\n1,234.5,6,\n3,4,\n5,6,\n": "row 3 has 4 cells",
    "Date,x\n2019-01-01,1,5\n2019-01-02,2,5\n": "ragged",
    "a,b\n1,5,2,5\n3,5,4,5\n": "ragged",
    "a;b\n1\n2\n": "ragged",
    'k,x\n"a,1\nb,2\n"c,3\nd,4\n': "quote that opens in row 2",
    "x\n1\n\n2\n": "Row 3 of the file, column 'x', is blank",
    "x\nabc\n1\n2\n": "Row 2",
    "0.0l2,0.5\n0.1,0.2\n": "Row 1",
    "0.0l2\n0.1\n0.2\n": "Row 1",
    ",,1.5\n1.5,2.5,3.5\n0.5,1,2\n": "Row 1",
    "Date,a,b\n2019-01-01,,\n2019-01-02,1,2\n": "Row 2",
    "a,b\n1,NaN\n2,NaN\n": "column 'b'",
    "a,b\n1,x\n2,y\n3,0.5\n": "column 'b'",
    "a;b\n0,5;1,5\n2.5;3,5\n": "'2.5'",
    '{"a": [1, 2]}': "JSON",
    "\x00\x01\x02\x03\x04\x05\x06\x07": "not a table",
}


@pytest.mark.parametrize("content", REFUSALS)
def test_a_broken_table(content):
    assert REFUSALS[content] in refused(scenarios, content)


BAD = [
    "",
    " ",
    "NaN",
    "#N/A",
    "#DIV/0!",
    "-inf",
    "1e999",
    "0.0l2",
    "n/a",
    "-",
    "1.2.3",
    "--1",
    "(-1)",
    "10²",
    "1 2",
    "TRUE",
    "2019-01-01",
    "5%%",
    "0x10",
    "1_0",
]


@pytest.mark.parametrize("row", [2, 20, 91])
@pytest.mark.parametrize("cell", BAD)
def test_a_bad_cell_is_named_or_its_row_is_dropped_on_request(cell, row):
    cells = [line.split(",") for line in CLEAN.splitlines()]
    cells[row - 1][2] = cell
    broken = read("\n".join(map(",".join, cells)))
    assert f"Row {row} of the file, column 'Société'" in refused(bind, broken)
    assert bind(broken, {"r": {"columns": ["JCI", "MO"]}}).table.values.shape[0] == 90
    bound = bind(broken, drop_incomplete=True)
    assert bound.table.values.tolist() == np.delete(VALUES, row - 2, axis=0).tolist()
    assert "Dropped 1 incomplete row of 90" in str(bound.warnings)


def test_a_mark_far_down_the_file_settles_the_decimal(blocks):
    found = scenarios("a;b\n1.234;7\n" + "5;3\n" * 2000 + "0,5;1\n" + "2.000;3\n" * 100)
    assert found["a"] == [1234] + [5] * 2000 + [0.5] + [2000] * 100


def test_the_report_says_what_was_understood():
    report = read(f"Returns\n{table(european, ';')}Total;1;2;3\n".encode("cp1252")).report
    assert (report.format, report.rows, report.columns) == ("text", 90, NAMES)
    assert report.left_out == {"Date": "dates or times"}
    assert report.preview == VALUES[:5].tolist()
    assert report.options.model_dump(exclude_none=True) == {
        "encoding": "cp1252",
        "delimiter": ";",
        "decimal": ",",
        "header": True,
        "skip_rows": 1,
    }
    assert "Row 93 ('Total') was skipped" in report.warnings[1]
