"""What the text of a cell means. Every function takes many cells at once."""

import re
from collections.abc import Iterable
from enum import IntEnum

import numpy as np
import polars as pl

from tailbound.arrays import AnyArray, Array
from tailbound.tables.table import quoted, refusal


class Kind(IntEnum):
    BLANK = 0
    NUMBER = 1
    MISSING = 2  # NaN, n/a, #DIV/0!, inf
    DATE = 3
    NEAR_NUMBER = 4  # 12 kg, 1,2,3, ~0.5
    WORD = 5


SHORT_TEXT = 64  # bytes of a cell that are not charged to the budget
TEXT_COPIES = 8  # that reading a text makes of it
PADDING = " \t\r\n\x00\xa0\u2007\u2009\u202f\u3000\ufeff\u200b\u200e\u200f\"'“”‘’"
SPELLINGS = (
    dict(zip("０１２３４５６７８９．，％（）＋’", "0123456789.,%()+'", strict=True))
    | dict.fromkeys("−–—‐‑‒－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200e\u200f", "")
)
CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|"
    r"RUB|TRY|kr\.?|Kč|zł|Ft|Rs\.?|Fr\.|руб\.?|円|元"
)
CURRENCY = re.compile(rf"[A-Z]{{0,2}}\$|[£¥€₹₩₽₺₪₫₴฿￥￡＄]|(?:{CODES})(?!#)")
SIGNS = {"#": 1, "+#": 1, "#+": 1, "-#": -1, "#-": -1, "(#)": -1}
DIGITS = r"[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?(?:[eEdD][-+]?[0-9]+)?"
MISSING = (
    r"(?i)^(?:[-+]?(?:nan|inf|infinity|∞)|n[./]?a\.?|<na>|nat|null|none|nil|missing|[-.?*]+|##+"
    r"|#n/?[av]|#[\p{L}/0_ ¡]+[!?]|err:\d+|-?1\.#\w+)$"
)
MONTHS = "jan|feb|mar|mär|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
DATE = (
    r"(?i)^(?:\d{1,4}[-/.] ?\d{1,2}[-/.] ?(?:\d{4}|\d{1,2})"
    r"(?:$|[^\d,. ]|[,.]? +(?:\p{L}|\(\p{L}|\d{1,2}(?:[:h]\d|\.\d\d$|$)))"
    r"|\d{4}[-/]\d{1,2}$|\d{1,2}[-/]\d{4}$|\d{1,2}:\d\d|\d{8}[T _]\d|\d{4}[- ]?[QWMH]\d|\d{4}[年년]"
    rf"|Q[1-4][- ]?\d|(?:\w+,? )?(?:\d{{1,4}}\.?[- /]?)?(?:{MONTHS})\p{{L}}*\.?[- /,]+\d"
    rf"|\d{{1,4}}\.?[- /]?(?:{MONTHS}))"
)
NEAR_NUMBER = r"^[-+(~<>\p{Sc} ]*[.,]?\d[\d.,' ]*\D{0,12}$|^\D{0,12}\d+[.,]\d+\D{0,12}$"


def _grammar(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = (rf"[1-9]\d{{0,2}}(?:{between}\d{{3}})+" for between in (other, " ", "'"))
    lakhs = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    whole = "|".join([r"\d+", *grouped, *([lakhs] if decimal == "." else [])])
    return rf"^(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?$"


def _divisor(frame: str) -> float | None:
    """What the signs around the digits, shown as #, divide them by: -100 for (#%)."""
    frame, currencies = CURRENCY.subn("", frame.removeprefix('="').removeprefix("="))
    frame, percents = re.subn("%", "", frame.replace(" ", ""))
    if currencies + percents > 1 or frame not in SIGNS:
        return None
    return SIGNS[frame] * (100.0 if percents else 1.0)


def _plain_numbers(texts: pl.Series, decimal: str) -> Array:
    """The commonest spellings, which need no regular expression."""
    if decimal == ",":
        texts = texts.str.replace_many({".": "?", ",": "."})
    divisor = np.where(texts.str.ends_with("%").to_numpy(), 100.0, 1.0)
    numbers = texts.str.strip_suffix("%").cast(pl.Float64, strict=False).to_numpy()
    return np.asarray(numbers / divisor)


def _decorated_numbers(texts: pl.Series, decimal: str) -> Array:
    frames = texts.str.replace(DIGITS, "#")
    possible = frames.filter(frames.str.contains(r"^[^#\d]{0,12}#[^#\d]{0,12}$")).unique()
    divisors = {frame: by for frame in possible if (by := _divisor(frame)) is not None}
    if not divisors:
        return np.full(len(texts), np.nan)
    digits = pl.col("digits")
    bare = {"." if decimal == "," else ",": "", " ": "", "'": "", decimal: ".", "d": "e", "D": "e"}
    number = digits.str.replace_many(bare).cast(pl.Float64, strict=False)
    divisor = pl.col("frame").replace_strict(divisors, default=None, return_dtype=pl.Float64)
    parts = pl.DataFrame({"digits": texts.str.extract(DIGITS, 0), "frame": frames})
    value = pl.when(digits.str.contains(_grammar(decimal))).then(number / divisor)
    return parts.select(value).to_series().to_numpy(writable=True)


def _kinds_of_text(texts: pl.Series) -> AnyArray:
    found = [texts.str.contains(pattern).to_numpy() for pattern in (MISSING, DATE, NEAR_NUMBER)]
    return np.select(found, [Kind.MISSING, Kind.DATE, Kind.NEAR_NUMBER], Kind.WORD)


def parse_cells(texts: pl.Series, decimal: str) -> tuple[Array, AnyArray]:
    """Each cell's number (NaN where it has no finite one) and its Kind."""
    if not len(texts):
        return np.empty(0), np.empty(0, dtype=np.int8)
    texts = texts.fill_null("").str.strip_chars(PADDING)
    values = _plain_numbers(texts, decimal)
    kinds = np.where(np.isfinite(values), Kind.NUMBER, Kind.BLANK).astype(np.int8)
    rest = np.flatnonzero((kinds == Kind.BLANK) & (texts != "").to_numpy())
    if len(rest):
        others = texts.gather(rest).str.replace_many(SPELLINGS)
        numbers = _decorated_numbers(others, decimal)
        accounting_zero = others.str.contains(r"^\p{Sc} *-$|^- *\p{Sc}$").to_numpy()
        values[rest] = np.where(accounting_zero, 0.0, numbers)
        failed = np.flatnonzero(~np.isfinite(values[rest]))
        kinds[rest] = Kind.NUMBER
        kinds[rest[failed]] = _kinds_of_text(others.gather(failed))
        values[rest[failed]] = np.nan
    return values, kinds


def long_text_bytes(cells: pl.Series) -> int:
    """What it costs to read the cells, beyond what any cell costs."""
    if cells.is_empty():
        return 0
    if cells.dtype in (pl.Categorical, pl.Enum):  # as text, each would be a copy
        texts, counts = cells.alias("text").value_counts().get_columns()
        return text_cost(_lengths(texts.cast(pl.String)), counts.to_numpy())
    return text_cost(_lengths(cells))


def _lengths(cells: pl.Series) -> AnyArray:
    sizes = cells.bin.size() if cells.dtype == pl.Binary else cells.str.len_bytes()
    return sizes.fill_null(0).to_numpy()


def text_cost(lengths: AnyArray, counts: AnyArray | int = 1) -> int:
    return TEXT_COPIES * int(((lengths.astype(np.int64) - SHORT_TEXT).clip(0) * counts).sum())


def strings(cells: Iterable[str]) -> pl.Series:
    return pl.Series(list(cells), dtype=pl.String)


def spelt_numbers(values: Array) -> pl.Series:
    """Numbers as labels: 7, not 7.0. Null stands for what is not finite."""
    numbers = pl.Series(np.where(np.isfinite(values), values, np.nan)).fill_nan(None)
    return numbers.cast(pl.String).str.strip_suffix(".0")


def tidy_cells(texts: pl.Series) -> pl.Series:
    """Labels, spelt as `names.tidy` spells a header's."""
    cells = pl.first().fill_null("").str.strip_chars(PADDING)
    return (
        texts.to_frame().select(cells.str.replace_all(r"\s+", " ").str.normalize("NFC")).to_series()
    )


def parse_either(texts: pl.Series) -> tuple[Array, AnyArray]:
    """As `parse_cells`, for use before the decimal mark is known."""
    values, kinds = parse_cells(texts, ".")
    again = np.flatnonzero(kinds > Kind.DATE)
    if len(again):
        values[again], kinds[again] = parse_cells(texts.gather(again), ",")
    return values, kinds


def choose_decimal(batches: Iterable[pl.Series], delimiter: str | None) -> tuple[str, list[str]]:
    """The decimal mark that the cells show, and warnings.

    Only a file whose every mark could also group thousands, as in 1,234, leaves a doubt. Commas
    between cells then imply a decimal point, and semicolons or whole numbers such as 987 cast
    doubt on one.
    """
    unclear, small_whole = None, False
    for texts in batches:
        small_whole = small_whole or bool(texts.str.contains(r"^\s*-?[1-9]\d\d\s*$").any())
        marked = texts.filter(texts.str.contains("[.,．，]"))
        point, comma = (np.isfinite(parse_cells(marked, mark)[0]) for mark in ".,")
        if (point != comma).any():
            return ("." if point.sum() >= comma.sum() else ","), []
        if unclear is None and point.any():
            unclear = marked[int(point.argmax())].strip()
    if unclear is None:
        return ".", []
    if delimiter == "," and "," in unclear:
        note = f"The comma in {quoted(unclear)} was read as a thousands separator."
        return ".", [] if small_whole else [f"{note} If it is a decimal mark, set decimal=comma."]
    if delimiter == "," or (delimiter != ";" and "." in unclear and not small_whole):
        return ".", []
    raise refusal(
        f"The mark in {quoted(unclear)} may be a decimal mark or a thousands separator, and no "
        "cell settles it. Say which mark is the decimal one, with decimal=point or decimal=comma."
    )
