"""Which models Clarabel solves sooner: the small, the wide and the sparse."""

import numpy as np

from tailbound.cvxpy.conic import Conic, NoStructure
from tailbound.cvxpy.epigraphs import LEAST_ALIKE
from tailbound.cvxpy.scenarios import Layout

LEAST_ENTRIES = 5_000  # in the scenarios' rows; Clarabel takes a few milliseconds for fewer
WIDEST = 10  # decisions for each scenario
OWN_DECISIONS = 0.5  # for each scenario, beyond those in its rows: then it has its own
FEW_DECISIONS = 200  # which are cheap in any case
SPARSE = 0.1  # the share of entries in the scenarios' rows, under which a table wastes work
TALL = 100  # scenarios for each decision, from which leaving most of them out repays that


def check_program(conic: Conic) -> None:
    if conic.A.nnz < LEAST_ENTRIES:
        raise NoStructure("it is small")


def check_layout(layout: Layout) -> None:
    scenarios, decisions = len(layout.sheet), len(layout.forest.decisions)
    if layout.entries.sum() < LEAST_ENTRIES or decisions > WIDEST * scenarios:
        raise NoStructure("it has few scenarios")
    tabled = layout.entries[:decisions]
    if (tabled < LEAST_ALIKE).sum() > max(FEW_DECISIONS, OWN_DECISIONS * scenarios):
        raise NoStructure("many of its variables are neither maxima nor shared by the scenarios")
    cells = scenarios * np.count_nonzero(tabled)
    if tabled.sum() < SPARSE * cells and scenarios < TALL * decisions:
        raise NoStructure("its rows are too sparse for a table")
