"""Every shipped example is solved, and its answer is compared with an independent one."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

import tailbound
from tailbound.examples import FOLDER, catalogue, example


def cvar(losses, level):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(losses - threshold)) / (1 - level)


def portfolio(table, data):
    returns, w = table.drop(columns="Date").to_numpy(), cp.Variable(8, bounds=[0, 0.4])
    limits = [cp.sum(w) == 1, cvar(-returns @ w, 0.95) <= data["limit"]]
    return cp.Problem(cp.Maximize(252 * cp.mean(returns @ w)), limits)


def rebalance(assets, prices, data):
    returns = prices.set_index("Date").sort_index().pct_change().dropna()
    assets, w = assets.set_index("ticker").loc[returns.columns], cp.Variable(12, nonneg=True)
    exposure = pd.get_dummies(assets.sector).to_numpy(float).T @ w
    limits = [cp.sum(w) == 1, w <= assets.cap.values, exposure >= 0.15, exposure <= 0.35]
    limits += [cp.norm1(w - assets.held.values) <= data["most_traded"], w[0] >= 0.05]
    return cp.Problem(cp.Minimize(cvar(-returns.to_numpy() @ w, 0.95)), limits)


def newsvendor(table, data):
    order = cp.Variable(5, bounds=[0, 2000])
    sold = [cp.minimum(order[i], table.iloc[:, i].to_numpy()) for i in range(5)]
    profit = data["price"] @ cp.vstack(sold) - data["cost"] @ order
    limits = [cvar(-profit, 0.9) <= -data["worst_profit"], data["cost"] @ order <= data["budget"]]
    return cp.Problem(cp.Maximize(cp.mean(profit)), limits)


def dispatch(table, data):
    schedule, share, error = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), table.values
    output = [schedule[i] - share[i] * error.sum(axis=1) for i in range(3)]
    sent = [output[i] + data["forecast"][i] + error[:, i] for i in range(2)]
    limits = [cp.sum(schedule) == 700, cp.sum(share) == 1, schedule <= data["capacity"]]
    cost = 0
    for i, (north, east) in enumerate(data["shift"]):
        flow = north * sent[0] + east * sent[1]
        limits += [cvar(sign * flow, 0.95) <= data["rating"][i] for sign in (1, -1)]
        limits += [cvar(output[i], 0.95) <= data["capacity"][i], cvar(-output[i], 0.95) <= 0]
        cost += data["linear_cost"][i] * output[i] + data["quadratic_cost"][i] * output[i] ** 2
    return cp.Problem(cp.Minimize(cp.mean(cost)), limits)


def regression(table, data):
    fit = table[["km", "stops", "kg"]].to_numpy() @ cp.Variable(3) + cp.Variable()
    return cp.Problem(cp.Minimize(cvar(cp.abs(table["minutes"].to_numpy() - fit), 0.8)))


def transport(table, data):
    freight = pd.DataFrame(data["freight"].item()).T
    flow, orders = cp.Variable(freight.shape, nonneg=True), table[freight.columns].to_numpy()
    short = orders - cp.sum(flow, axis=0, keepdims=True)
    trade = cp.sum(cp.maximum(data["bought_at"] * short, data["sold_at"] * short), axis=1)
    fuels = [0.9] * 3 + [1] * 6 + [1.4]
    costs = cp.hstack([fuel * cp.sum(cp.multiply(freight.values, flow)) + trade for fuel in fuels])
    limits = [cp.sum(flow, axis=1) <= [data["capacity"].item()[plant] for plant in freight.index]]
    limits += [flow <= data["most_from_one"] * cp.sum(flow, axis=0, keepdims=True)]
    return cp.Problem(cp.Minimize(cvar(costs, 0.9)), limits)


def storage(table, data):
    charge, discharge = (cp.Variable(24, bounds=[0, float(data["power"])]) for _ in range(2))
    output, efficiency = discharge - charge, data["efficiency"]
    level = data["first_level"] + cp.cumsum(efficiency * charge - discharge / efficiency)
    profit = table.to_numpy() @ output - data["wear"] * cp.norm1(cp.diff(output))
    limits = [level >= 0.1 * data["capacity"], level <= data["capacity"]]
    limits += [level[-1] == data["first_level"], cvar(-profit, 0.95) <= -data["worst_profit"]]
    return cp.Problem(cp.Maximize(cp.mean(profit)), limits)


def capacity(data):
    built, costs, chances, rules = cp.Variable(4, nonneg=True), [], [], []
    growths, prices = {0.95: 0.2, 1: 0.4, 1.08: 0.3, 1.2: 0.1}, {18: 0.3, 28: 0.6, 70: 0.1}
    for growth, wind, gas in itertools.product(growths, (0.2, 0.32, 0.4), prices):
        output, unserved = cp.Variable((4, 3), nonneg=True), cp.Variable(3, nonneg=True)
        available = cp.multiply(data["firm"] + wind * data["windy"], built)
        rules += [output <= available[:, None], output.sum(0) + unserved == growth * data["load"]]
        hourly = (data["running"] + gas * data["gas_used"]) @ output + data["lost_load"] * unserved
        costs.append(hourly @ data["hours"])
        chances.append(growths[growth] * prices[gas] / 3)
    costs, chances, threshold = cp.hstack(costs), np.array(chances), cp.Variable()
    rules += [threshold + chances @ cp.pos(costs - threshold) / 0.1 <= data["worst_bill"]]
    return cp.Problem(cp.Minimize(data["annuity"] @ built + chances @ costs), rules)


MODELS = {
    model.__name__: model
    for model in (
        portfolio,
        rebalance,
        newsvendor,
        dispatch,
        regression,
        transport,
        storage,
        capacity,
    )
}
PUBLISHED = {"paper": 0.404314, "three-assets": 0.115908, "farmer": 108_390}


def optimum(starter):
    if starter.name in PUBLISHED:
        return PUBLISHED[starter.name]
    tables = map(pd.read_csv, starter.tables.values())
    data = yaml.safe_load(starter.text).get("data", {})
    arrays = {name: np.array(value) for name, value in data.items()}
    return MODELS[starter.name](*tables, arrays).solve(cp.CLARABEL)


@pytest.mark.parametrize("starter", catalogue(), ids=lambda starter: starter.name)
def test_an_example_gives_the_known_answer(starter, tmp_path):
    result = tailbound.solve(starter.write(tmp_path)[0])
    assert result.status == "optimal"
    assert result.objective.value == approx(optimum(starter), abs=2 * result.objective.tolerance)
    assert not starter.tables or "simulated" in starter.text


def test_the_catalogue_lists_every_file():
    listed = {f"{starter.name}.yaml" for starter in catalogue()}
    listed |= {name for starter in catalogue() for name in starter.tables}
    assert listed == {path.name for path in FOLDER.glob("*.*") if path.suffix != ".py"}


def test_an_edited_file_is_never_overwritten(tmp_path):
    problem, table = example("portfolio").write(tmp_path)
    example("portfolio").write(tmp_path)
    problem.unlink()
    table.write_text("my own returns")
    with pytest.raises(tailbound.InvalidInput, match="already exists"):
        example("portfolio").write(tmp_path)
    assert table.read_text() == "my own returns" and not problem.exists()
