"""Sound tables, written in the many ways that people write them."""

from unittest.mock import patch

import numpy as np
import pandas as pd

from input.fuzzing.refusals import answer
from input.reading import bind, read
from tailbound.tables import lines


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
