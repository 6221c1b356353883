"""Tailbound as a CVXPY solver. Importing this package registers the name "TAILBOUND"."""

import sys

try:
    from cvxpy.reductions.solvers import defines
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "tailbound.cvxpy needs CVXPY: pip install cvxpy", name="cvxpy"
    ) from error

from tailbound.cvxpy.solver import NAME as TAILBOUND
from tailbound.cvxpy.solver import TailboundSolver

__all__ = ["TAILBOUND", "TailboundSolver"]


def _register() -> None:
    """Last in each list, so that CVXPY's own choice of a solver stays as it is."""
    defines.SOLVER_MAP_CONIC[TAILBOUND] = TailboundSolver()
    lists = [defines.CONIC_SOLVERS, defines.INSTALLED_SOLVERS, defines.INSTALLED_CONIC_SOLVERS]
    skfolio = sys.modules.get("skfolio.optimization.convex._base")  # copies them as it loads
    for names in (*lists, getattr(skfolio, "INSTALLED_SOLVERS", [])):
        if TAILBOUND not in names:
            names.append(TAILBOUND)


_register()
