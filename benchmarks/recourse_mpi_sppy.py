"""mpi-sppy's L-shaped method with HiGHS, on one rank. `recourse.py` runs this in mpi-sppy's own
environment, sends it the scenarios, and reads the seconds and the optimum from its last line."""

import pickle
import sys
import time

import pyomo.environ as pyo
from mpisppy.opt.lshaped import LShapedMethod
from mpisppy.utils import sputils

FAR = 1e9  # the method needs a bound on the threshold, and on each scenario's cost
SOLVER = "highs"
SCENARIOS, BOUNDS, LATER, WEIGHT, LEVEL = pickle.load(sys.stdin.buffer)


def scenario(name: str) -> pyo.ConcreteModel:
    costs, offset, columns, entries, lows, highs = SCENARIOS[int(name[1:])]
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(len(BOUNDS)), bounds=lambda _, k: BOUNDS[k])
    model.threshold, model.excess = pyo.Var(bounds=(-FAR, FAR)), pyo.Var(bounds=(0, None))
    model.rows = pyo.ConstraintList()
    for own, values, low, high in zip(columns, entries, lows, highs, strict=True):
        made = sum(value * model.v[k] for k, value in zip(own, values, strict=True))
        if own:
            model.rows.add(made == low if low == high else (low, made, high))
    first, second = (
        sum(cost * model.v[k] for k, cost in enumerate(costs) if cost and LATER[k] == way)
        for way in (False, True)
    )
    model.rows.add(first + second + offset - model.threshold <= model.excess)
    now = (1 - WEIGHT) * first + WEIGHT * model.threshold
    then = (1 - WEIGHT) * (second + offset) + WEIGHT / (1 - LEVEL) * model.excess
    model.goal = pyo.Objective(expr=now + then)
    decided = [model.v[k] for k, later in enumerate(LATER) if not later]
    sputils.attach_root_node(model, now, [*decided, model.threshold])
    model._mpisppy_probability = 1 / len(SCENARIOS)
    return model


names = [f"s{k}" for k in range(len(SCENARIOS))]
options = {"root_solver": SOLVER, "sp_solver": SOLVER, "max_iter": 10_000, "verbose": False}
method = LShapedMethod(options | {"valid_eta_lb": dict.fromkeys(names, -FAR)}, names, scenario)
start = time.perf_counter()
method.lshaped_algorithm()
print(time.perf_counter() - start, pyo.value(method.root.obj))
