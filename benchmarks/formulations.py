"""Each instance as its peers' own documentation would write it, and a capped fresh process.

Portfolio returns are given in percent, which suits the peers' absolute tolerances.
"""

import multiprocessing
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cvqp
import cvxpy as cp
import numpy as np
from scipy import sparse
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk, ObjectiveFunction

from benchmarks.instances import LEVEL, Dispatch, Instance, Point, Portfolio, Regression

Answer = tuple[str, Point]  # the solver's own status, and its point


def cvar_at_most(losses: cp.Expression, limit: Any) -> list[cp.Constraint]:
    """Rockafellar and Uryasev's linear programme, for a vector or for each column of a matrix."""
    threshold = cp.Variable((1, *losses.shape[1:]))
    excess = cp.Variable(losses.shape, nonneg=True)
    tail = (1 - LEVEL) * losses.shape[0]
    return [excess >= losses - threshold, threshold[0] + cp.sum(excess, axis=0) / tail <= limit]


def dispatch_model(instance: Dispatch) -> cp.Problem:
    """The mean cost is in closed form, and two variables a line keep the scenario rows sparse."""
    data, wind = instance.data, instance.table
    lines, generators = data["Hg"].shape
    g, a = (cp.Variable(generators, name=name, nonneg=True) for name in "ga")
    planned, response = cp.Variable(lines), cp.Variable(lines)
    error = wind.sum(axis=1)
    ones = np.ones_like(error)
    flow = cp.outer(ones, planned) - cp.outer(error, response) + wind @ data["Hw"].T
    usual = g - error.mean() * a
    cost = data["c2"] @ (cp.square(usual) + error.var() * cp.square(a)) + data["c1"] @ usual
    constraints = [
        g <= data["top"],
        cp.sum(g) == instance.demand,
        cp.sum(a) == 1,
        planned == data["Hg"] @ g + data["base"],
        response == data["Hg"] @ a,
        *cvar_at_most(flow, data["cap"]),
        *cvar_at_most(-flow, data["cap"]),
        *cvar_at_most(cp.outer(ones, g) - cp.outer(error, a), data["top"]),
    ]
    return cp.Problem(cp.Minimize(cost), constraints)


def cvxpy_model(instance: Instance) -> cp.Problem:
    table, data = instance.table, instance.data
    if isinstance(instance, Dispatch):
        return dispatch_model(instance)
    if isinstance(instance, Regression):
        x = cp.Variable(table.shape[1] - 1, name="x")
        u, y = table[:, :-1], table[:, -1]
        risk = cp.Variable()
        return cp.Problem(cp.Minimize(u.mean(axis=0) @ x + risk), cvar_at_most(y - u @ x, risk))
    x = cp.Variable(table.shape[1], name="x", nonneg=True)
    cost = -table.mean(axis=0) @ x
    if "sigma" in data:
        cost += cp.quad_form(x, cp.psd_wrap(data["sigma"])) / 2
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, *cvar_at_most(-table @ x, data["limit"])])


def with_cvxpy(instance: Instance, solver: str) -> Answer:
    model = cvxpy_model(instance)
    model.solve(solver=solver)
    named = model.var_dict
    return model.status, {name: named[name].value for name in "xga" if name in named}


def with_cvqp(instance: Instance, **settings: float) -> Answer:
    table, data = instance.table, instance.data
    rows, columns = table.shape
    solve = partial(cvqp.solve, beta=LEVEL, settings=cvqp.Settings(**settings))
    if isinstance(instance, Regression):
        # Over (x, t, one): least mean(u) @ x + t with CVaR(one * y - u @ x - t) <= 0 and one = 1.
        u, y = table[:, :-1], table[:, -1]
        losses = np.column_stack([-u, -np.ones(rows), y])
        cost, one = np.append(u.mean(axis=0), [1, 0]), np.ones(1)
        answer = solve(None, cost, losses, np.eye(1, columns + 1, columns), one, one, kappa=0)
        return answer.status, {"x": answer.x[:-2]}
    budget = sparse.vstack([np.ones((1, columns)), sparse.eye(columns)], format="csr")
    lower, upper = np.append(1, np.zeros(columns)), np.append(1, np.full(columns, np.inf))
    cost = -table.mean(axis=0)
    answer = solve(data.get("sigma"), cost, -table, budget, lower, upper, kappa=data["limit"])
    return answer.status, {"x": answer.x}


def with_skfolio(instance: Instance) -> Answer:
    model = MeanRisk(
        objective_function=ObjectiveFunction.MAXIMIZE_RETURN,
        risk_measure=RiskMeasure.CVAR,
        cvar_beta=LEVEL,
        max_cvar=instance.data["limit"],
    )
    return "optimal", {"x": model.fit(instance.table).weights_}


PEERS: dict[str, Callable[[Instance], Answer]] = {
    "highs": partial(with_cvxpy, solver=cp.HIGHS),
    "clarabel": partial(with_cvxpy, solver=cp.CLARABEL),
    "cvqp": with_cvqp,
    "cvqp-tight": partial(with_cvqp, abstol=1e-6, reltol=1e-4),
    "skfolio": with_skfolio,
}


def _solve(peer: str, instance: Instance, table: Path, parent: Connection) -> None:
    instance.table = np.load(table)
    if isinstance(instance, Portfolio) and peer != "skfolio":  # skfolio scales for itself
        instance.table *= 100
        instance.data["limit"] *= 100
    parent.send("loaded")
    started = time.perf_counter()
    status, point = PEERS[peer](instance)
    parent.send({"seconds": time.perf_counter() - started, "status": status, "point": point})


def run_peer(peer: str, instance: Instance, table: Path, cap: float) -> dict[str, Any]:
    """Solve in a fresh process. The clock starts once it has its imports and its data."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    light = replace(instance, table=np.empty(0))
    process = context.Process(target=_solve, args=(peer, light, table, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return dict(ours.recv()) if ours.poll(cap) else {"seconds": cap, "status": "capped"}
    except EOFError:
        return {"seconds": None, "status": "failed"}
    finally:
        process.kill()
        process.join()
