"""Which models Clarabel solves sooner: the small, the wide and the sparse."""

import numpy as np

from tailbound.arrays import Array
from tailbound.cvxpy.conic import Conic, NoStructure
from tailbound.cvxpy.epigraphs import LEAST_ALIKE
from tailbound.cvxpy.scenarios import Layout

LEAST_ENTRIES = 5_000  # in the scenarios' rows; Clarabel takes a few milliseconds for fewer
MOST_CONES = 200  # each is a constraint of its own
WIDEST = 10  # decisions for each scenario
OWN_DECISIONS = 0.5  # for each scenario, beyond those in its rows: then it has its own
FEW_DECISIONS = 200  # which are cheap in any case
SPARSE = 0.1  # the share of entries in a table, under which it wastes work
FEW_CELLS = 50_000  # unless it is this small
TALL = 100  # scenarios for each column, from which leaving most of them out repays that


def check_program(conic: Conic, eager: bool) -> None:
    if len(conic.cones) > MOST_CONES:
        raise NoStructure(f"it has over {MOST_CONES} second-order cones")
    if conic.A.nnz < LEAST_ENTRIES and not eager:
        raise NoStructure("it is small")


def check_layout(layout: Layout, eager: bool) -> None:
    scenarios, decisions = len(layout.sheet), len(layout.forest.decisions)
    tabled = layout.entries[:decisions]
    if (tabled < LEAST_ALIKE).sum() > max(FEW_DECISIONS, OWN_DECISIONS * scenarios):
        raise NoStructure("many of its variables are neither maxima nor shared by the scenarios")
    if not eager and (layout.entries.sum() < LEAST_ENTRIES or decisions > WIDEST * scenarios):
        raise NoStructure("it has few scenarios")


def check_table(table: Array) -> None:
    scenarios, width = table.shape
    thin = np.count_nonzero(table) < SPARSE * table.size
    if thin and scenarios < TALL * width and table.size > FEW_CELLS:
        raise NoStructure("its rows are too sparse for a table")
