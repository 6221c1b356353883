"""Decisions under tail risk: CVaR optimisation with certified answers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tailbound.display.presenter import Display as _Display
from tailbound.errors import InvalidInput, NumericalError, SolveFailed, TailboundError
from tailbound.presenting import install as _install

if TYPE_CHECKING:
    from tailbound.client import Client
    from tailbound.client.connection import ServiceError
    from tailbound.frontier import Frontier
    from tailbound.interrupts import Interrupted
    from tailbound.local import evaluate, plan, solve, sweep
    from tailbound.results import Evaluation, Plan, Result
    from tailbound.smps import read_smps

__all__ = [
    "Client",
    "Evaluation",
    "Frontier",
    "Interrupted",
    "InvalidInput",
    "NumericalError",
    "Plan",
    "Result",
    "ServiceError",
    "SolveFailed",
    "TailboundError",
    "evaluate",
    "plan",
    "read_smps",
    "solve",
    "sweep",
]

_install(_Display())

# Imported on first use: the solver takes a second to load, and the command's help needs none of it.
_MODULES = {
    "Client": "client",
    "Evaluation": "results",
    "Frontier": "frontier",
    "Interrupted": "interrupts",
    "Plan": "results",
    "Result": "results",
    "ServiceError": "client.connection",
    "evaluate": "local",
    "plan": "local",
    "read_smps": "smps",
    "solve": "local",
    "sweep": "local",
}

if not TYPE_CHECKING:  # or type checkers would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
