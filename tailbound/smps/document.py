"""Write what the three files say as a problem document.

With x the first stage, y the second, and `drawn` the random entries, each group of rows reads

    T @ x + W @ y + Ty @ (drawn[…] * x[…]) + Wy @ (drawn[…] * y[…])  ≥, ≤ or =  h + H @ drawn

No name from the files enters an expression, except those of the random sources, in plain letters.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.smps.core import OBJECTIVE, RHS, Core
from tailbound.smps.periods import Periods
from tailbound.smps.stoch import Factor

DEFAULTS = {"risk_weight": 0, "level": 0.95}
RELATIONS = {"at_least": ">=", "at_most": "<=", "equal": "=="}
LONGEST_NAME = 40


def document_of(core: Core, periods: Periods, factors: list[Factor]) -> dict[str, Any]:
    writer = _Writer(core, periods, factors)
    later, linked = np.array(periods.later_rows, bool), writer.rows_with_x()
    random = dict(_sources(core, factors))
    sense, value = ("maximize", "gain") if core.maximises else ("minimize", "cost")
    tail = (
        "- risk_weight * cvar(-gain, level)"
        if core.maximises
        else "+ risk_weight * cvar(cost, level)"
    )
    objective = np.array([OBJECTIVE])
    first_cost = [*writer.terms("cost", objective, "x"), *writer.constants("cost", objective, -1)]
    second_cost = writer.terms("cost", objective, "y")
    block = {
        "variables": {"y": writer.variable("y")},
        sense: f"sum({' + '.join(second_cost) or '0'})",
        "subject_to": writer.rules("linked", later & linked) | writer.rules("own", later & ~linked),
    }
    return {
        "name": core.name[:200] or None,
        "variables": {"x": writer.variable("x")},
        "subject_to": writer.rules("first", ~later),
        "data": DEFAULTS | writer.data,
        "random": random,
        "define": {
            "drawn": f"hstack({', '.join(random)})",
            value: f"sum({' + '.join(first_cost)}) + later",
        },
        "recourse": {"later": block},
        sense: f"(1 - risk_weight) * mean({value}) {tail}",
    }


def _sources(core: Core, factors: list[Factor]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Their names begin with a capital or _, as no other name of the document does."""
    taken: set[str] = set()
    for number, factor in enumerate(factors):
        name = re.sub(r"[^A-Za-z0-9]", "_", factor.name[:LONGEST_NAME])
        name = name if name[0].isupper() else name.upper() if name[0].isalpha() else f"_{name}"
        while name in taken:
            name += f"_{number}"
        taken.add(name)
        usual = {key: core.values.get(key, 0.0) for key in factor.keys}
        values = [
            [outcome.get(key, value) for key, value in usual.items()] for outcome in factor.outcomes
        ]
        yield name, factor.law or {"values": values, "probabilities": factor.probabilities}


class _Writer:
    def __init__(self, core: Core, periods: Periods, factors: list[Factor]) -> None:
        self.core, self.data = core, dict[str, Any]()
        keys = [key for factor in factors for key in factor.keys]
        fixed = core.values | dict.fromkeys(keys, 0.0)
        self.rows, self.columns = np.array(list(fixed), np.intp).reshape(-1, 2).T
        self.values = np.array(list(fixed.values()))
        self.random_rows, self.random_columns = np.array(keys, np.intp).T
        later = np.array(periods.later_columns, bool)
        self.stages = {"x": np.flatnonzero(~later), "y": np.flatnonzero(later)}

    def rows_with_x(self) -> Mask:
        rows = np.append(self.rows[self.values != 0], self.random_rows)
        columns = np.append(self.columns[self.values != 0], self.random_columns)
        return np.isin(np.arange(len(self.core.kinds)), rows[np.isin(columns, self.stages["x"])])

    def variable(self, name: str) -> dict[str, Any]:
        core, columns, names = self.core, self.stages[name].tolist(), list(self.core.columns)
        ends = {
            "lower": [core.lower.get(column, 0.0) for column in columns],
            "upper": [core.upper.get(column, math.inf) for column in columns],
        }
        given = {
            key: [end if math.isfinite(end) else None for end in own] for key, own in ends.items()
        }
        bounds = {key: own if len(set(own)) > 1 else own[0] for key, own in given.items()}
        return {"size": len(columns), "labels": [names[column] for column in columns], **bounds}

    def _matrix(
        self, name: str, size: tuple[int, int], rows: Indices, columns: Indices, values: Array
    ) -> str:
        entries = {"rows": rows.tolist(), "columns": columns.tolist(), "values": values.tolist()}
        self.data[name] = {"sparse": {"size": list(size), **entries}}
        return name

    def terms(self, group: str, rows: Indices, variable: str) -> list[str]:
        """What one stage's columns add to these rows."""
        columns, found = self.stages[variable], []
        own = np.isin(self.rows, rows) & np.isin(self.columns, columns) & (self.values != 0)
        if own.any():
            places = (
                np.searchsorted(rows, self.rows[own]),
                np.searchsorted(columns, self.columns[own]),
            )
            name = self._matrix(
                f"{group}_{variable}", (len(rows), len(columns)), *places, self.values[own]
            )
            found.append(f"{name} @ {variable}")
        drawn = np.flatnonzero(
            np.isin(self.random_rows, rows) & np.isin(self.random_columns, columns)
        )
        if count := len(drawn):
            name, places = (
                f"{group}_{variable}_random",
                (np.searchsorted(rows, self.random_rows[drawn]), np.arange(count)),
            )
            self._matrix(name, (len(rows), count), *places, np.ones(count))
            self.data[f"{name}_entries"] = drawn.tolist()
            self.data[f"{name}_columns"] = np.searchsorted(
                columns, self.random_columns[drawn]
            ).tolist()
            found.append(f"{name} @ (drawn[{name}_entries] * {variable}[{name}_columns])")
        return found

    def constants(
        self, group: str, rows: Indices, sign: float = 1, shifts: Array | float = 0.0
    ) -> list[str]:
        """The right-hand sides of these rows. The objective's is minus its constant."""
        fixed, own = np.zeros(len(rows)), np.isin(self.rows, rows) & (self.columns == RHS)
        fixed[np.searchsorted(rows, self.rows[own])] = self.values[own]
        self.data[f"{group}_rhs"] = (sign * fixed + shifts + 0.0).tolist()
        drawn = np.flatnonzero(np.isin(self.random_rows, rows) & (self.random_columns == RHS))
        if not len(drawn):
            return [f"{group}_rhs"]
        size, places = (
            (len(rows), len(self.random_rows)),
            np.searchsorted(rows, self.random_rows[drawn]),
        )
        name = self._matrix(f"{group}_random", size, places, drawn, np.full(len(drawn), sign))
        return [f"{group}_rhs", f"{name} @ drawn"]

    def rules(self, prefix: str, wanted: Mask) -> dict[str, str]:
        """A row with a range is in two groups."""
        (low, high), found, names = (
            self.core.row_ends(),
            {},
            [n for n, k in self.core.rows.items() if k >= 0],
        )
        groups = (np.isfinite(low) & (low < high), np.isfinite(high) & (low < high), low == high)
        for (title, relation), own, shifts in zip(
            RELATIONS.items(), groups, (low, high, low), strict=True
        ):
            if not len(rows := np.flatnonzero(own & wanted)):
                continue
            group = f"{prefix}_{title}"
            left = " + ".join([*self.terms(group, rows, "x"), *self.terms(group, rows, "y")]) or "0"
            found[group] = (
                f"{left} {relation} {' + '.join(self.constants(group, rows, 1, shifts[rows]))}"
            )
            labels = [names[row] for row in rows]
            if prefix == "first" and not {"file", "dataset"} & {
                *labels
            }:  # or it would name a table
                self.data[f"{group}_rhs"] = dict(
                    zip(labels, self.data[f"{group}_rhs"], strict=True)
                )
        return found
