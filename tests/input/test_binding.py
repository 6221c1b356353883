"""Random names, probabilities and dropped rows."""

import numpy as np
import pytest

from input.reading import bind, read, refused, taken

TABLE = read(
    "Date,city,p,demand,price,spare\n20200101,Oslo,1,5,2.5,\n20200102,Rome,3,7,,1\n20200103,Bern,4,6,1.5,2\n"
)
DEMAND = {"r": {"column": "demand"}}


def test_all_takes_what_is_not_named_and_says_what_it_leaves_out():
    random = {"r": {"columns": "all"}, "d": {"column": "demand"}}
    bound = bind(TABLE, random, probability="p", exclude=["spare"], drop_incomplete=True)
    assert taken(bound) == {"price": [2.5, 1.5]}
    assert bound.table.values[:, bound.columns["d"]].tolist() == [[5], [6]]
    assert bound.probabilities.tolist() == [0.2, 0.8]
    assert bound.table.mean[bound.columns["r"]] == 2
    notes = " ".join(bound.warnings)
    for words in ("'city' (labels", "'spare' (excluded", "Dropped 1", "sum to 5"):
        assert words in notes
    assert "Date" not in notes


def test_a_gap_in_an_unused_column_costs_neither_a_row_nor_a_copy():
    bound = bind(TABLE, DEMAND, drop_incomplete=True)
    assert bound.table.values is TABLE.values and bound.table.key == TABLE.key
    assert bound.warnings == []


def test_the_key_of_a_table_with_dropped_rows_follows_its_values():
    def key(*columns):
        return bind(TABLE, {"r": {"columns": columns}}, drop_incomplete=True).table.key

    assert key("price") == key("price")
    assert len({TABLE.key, key("price"), key("spare"), key("price", "p"), key("p", "price")}) == 5


def test_dropping_can_be_asked_for_at_upload_and_withdrawn_in_a_problem():
    table = read("a,b\n1,\n2,3\n", drop_incomplete=True)
    assert taken(bind(table)) == {"a": [2], "b": [3]}
    assert "is blank" in refused(bind, table, drop_incomplete=False)


def test_a_left_out_column_of_numbers_can_be_named_or_included():
    assert taken(bind(TABLE, {"r": {"column": "Date"}}))["Date"][0] == 20200101
    assert list(taken(bind(TABLE, include="Date", exclude=["price", "spare"]))) == [
        "Date",
        "p",
        "demand",
    ]


def test_a_forgotten_probability_column_is_pointed_out():
    assert "probability: 'prob'" in bind(read("x,prob\n3,0.25\n1,0.75\n")).warnings[0]


@pytest.mark.parametrize("weights", [[0.25, 0, 0.75], [25, 0, 75], [5e307, 0, 1.5e308]])
def test_probabilities_are_normalised_with_a_warning(weights):
    bound = bind(
        None, columns=["x", "p"], rows=[[2, weight] for weight in weights], probability="p"
    )
    np.testing.assert_allclose(bound.probabilities, [0.25, 0, 0.75])
    assert bool(bound.warnings) == (weights[0] != 0.25)


def test_inline_rows_may_hold_labels_and_need_no_names():
    assert taken(bind(None, columns=["case", "x"], rows=[["dry", 0.125], ["wet", "2e-1"]])) == {
        "x": [0.125, 0.2]
    }
    assert taken(bind(None, rows=[1, 2, 3])) == {"0": [1, 2, 3]}
    counting = [[at, 0.5] for at in range(1, 21)]
    assert list(taken(bind(None, columns=["loss", "other"], rows=counting))) == ["loss", "other"]


ALL = {"r": {"columns": "all"}}
MISTAKES = [
    (
        TABLE,
        {"r": {"column": "Demnad"}},
        {},
        "random.r.column: The table has no column 'Demnad'. Did you mean 'demand'?",
    ),
    (TABLE, {"r": {"columns": ["zzz"]}}, {}, "Its columns are 'p', 'demand'"),
    (TABLE, {"r": {"column": "city"}}, {}, "'city' holds no numbers (labels)"),
    (TABLE, {"r": {"columns": ["p", "p"]}}, {}, "listed 2 times"),
    (TABLE, ALL | {"s": {"columns": "all"}}, {}, "random.s.columns: 'r' takes all"),
    (TABLE, ALL, {"exclude": ["p", "demand", "price", "spare"]}, "No column is left"),
    (TABLE, ALL, {"exclude": ["pricee"]}, "Did you mean 'price'"),
    (
        TABLE,
        DEMAND,
        {"probability": "P"},
        "scenarios.probability: The table has no column 'P'. Did you mean 'p'?",
    ),
    (TABLE, DEMAND, {"probability": "price"}, "Row 3 of the file, column 'price', is blank"),
    (TABLE, DEMAND, {"decimal": "comma"}, "read with decimal '.', not ','"),
    (read("a,b\n1,\n,2\n"), ALL, {"drop_incomplete": True}, "Every row is incomplete"),
    (None, ALL, {}, "random.r: This names columns, but there is no table"),
    (None, ALL, {"file": "x.csv"}, "dataset"),
    (None, ALL, {"columns": ["a"], "rows": []}, "empty"),
    (None, ALL, {"columns": ["a"], "rows": [[1, 2]]}, "2 cells, but `columns` has 1 name"),
    (None, ALL, {"columns": ["a", "a"], "rows": [[1, 2]]}, "duplicate"),
    (None, ALL, {"rows": [[1, 2], [3]]}, "scenarios.rows.1: The rows are ragged"),
    (None, ALL, {"rows": [[1], [None]]}, "Row 2 (counting from 1), column '0', is blank"),
    (None, ALL, {"rows": [[1, -0.5]], "probability": "1"}, "negative probability -0.5"),
    (None, ALL, {"rows": [[1, 0]], "probability": "1"}, "all 0"),
]


@pytest.mark.parametrize(("table", "random", "source", "words"), MISTAKES)
def test_a_mistake(table, random, source, words):
    assert words in refused(bind, table, random, **source)
