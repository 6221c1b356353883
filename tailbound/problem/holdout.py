"""Split a table into the rows to fit and the last rows, on which the answer is judged."""

from dataclasses import replace

import numpy as np

from tailbound.errors import invalid
from tailbound.problem.scenarios import Scenarios
from tailbound.tables.table import counted, table_of

PATH = "options.holdout"


def part_of(scenarios: Scenarios | None, share: float, held_out: bool) -> Scenarios:
    """Returns have been taken by now, so none is lost at the cut, and the oldest come first."""
    if scenarios is None or not scenarios.columns:
        mend = "Leave it out, and evaluate the result on fresh samples or on other tables."
        raise invalid(PATH, f"needs columns of a table under `scenarios`. {mend}")
    whole, weights = scenarios.table, scenarios.probabilities
    count = len(whole.values)
    cut = count - round(share * count)
    if not 0 < cut < count:
        lacking = "to fit" if cut == 0 else "to hold out"
        raise invalid(PATH, f"{share:g} of {counted(count, 'row')} leaves none {lacking}.")
    part = slice(cut, count) if held_out else slice(cut)
    if weights is not None:
        if not (mass := weights[part].sum()):
            which = "held-out rows" if held_out else "rows to fit"
            raise invalid(PATH, f"leaves the {which} with no probability. Use another share.")
        weights = weights[part] / mass
    table = table_of(whole.values[part], whole.columns)
    table = replace(table, key=whole.derived_key(cut, held_out))
    rows = np.arange(count) if scenarios.rows is None else scenarios.rows
    return replace(scenarios, table=table, probabilities=weights, rows=rows[part])
