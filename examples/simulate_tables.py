"""Write the simulated tables that lie beside the examples in tailbound/examples/."""

import numpy as np
import polars as pl

from tailbound.examples import FOLDER


def returns(rng):
    """One market factor and each fund's own noise, with Student's t tails."""
    funds = {  # mean, market loading, own deviation
        "Technology": (0.0009, 1.3, 0.009),
        "Energy": (0.0006, 1.0, 0.012),
        "Banks": (0.0005, 1.2, 0.007),
        "Health": (0.0005, 0.8, 0.006),
        "Retail": (0.0006, 1.0, 0.007),
        "Utilities": (0.0003, 0.5, 0.006),
        "Gold": (0.0002, 0.0, 0.009),
        "Bonds": (0.0001, -0.1, 0.003),
    }
    mean, loading, own = np.array(list(funds.values())).T
    noise = 0.009 * rng.normal(size=(750, 1)) * loading + own * rng.normal(size=(750, len(funds)))
    noise *= np.sqrt(3 / rng.chisquare(5, size=(750, 1)))
    table = pl.DataFrame((mean + noise - noise.mean(axis=0)).round(5), list(funds), orient="row")
    dates = np.busday_offset("2021-01-04", np.arange(750))
    return table.insert_column(0, pl.Series("Date", dates))


SECTORS = {  # market loading and tickers
    "Technology": (1.4, ["CHIP", "CLOUD", "CODE"]),
    "Energy": (1.0, ["DRILL", "PIPE", "SOLAR"]),
    "Banks": (1.2, ["LEND", "SAVE", "TRUST"]),
    "Staples": (0.5, ["BREAD", "SOAP", "TEA"]),
}


def prices(rng):
    """A market factor, one for each sector, and each share's own noise; newest first."""
    market, columns = 0.008 * rng.standard_t(5, 500), {}
    for loading, tickers in SECTORS.values():
        common = loading * market + 0.005 * rng.normal(size=500)
        for ticker in tickers:
            moves = 0.0003 + common + rng.uniform(0.005, 0.012) * rng.normal(size=500)
            columns[ticker] = (rng.uniform(20, 200) * np.exp(moves.cumsum())).round(2)
    return pl.DataFrame({"Date": np.busday_offset("2023-01-02", np.arange(500))} | columns)[::-1]


def assets(rng):
    """Sorted by ticker, with one that has no prices and is not held."""
    rows = [(ticker, sector) for sector, (_, tickers) in SECTORS.items() for ticker in tickers]
    held = rng.multinomial(100, np.full(len(rows), 1 / len(rows))) / 100
    caps = rng.choice([0.12, 0.15, 0.2], len(rows))
    rows = [(*row, cap, share) for row, cap, share in zip(rows, caps, held, strict=True)]
    rows.append(("MINE", "Materials", 0.1, 0.0))
    return pl.DataFrame(sorted(rows), ["ticker", "sector", "cap", "held"], orient="row")


def demand(rng):
    """Log-normal demands that rise and fall together with the weather."""
    typical = {"coats": 300, "jumpers": 500, "gloves": 700, "boots": 250, "scarves": 600}
    shock = 0.3 * rng.normal(size=(1000, 1)) + 0.25 * rng.normal(size=(1000, len(typical)))
    units = (np.exp(shock) * list(typical.values())).round().astype(int)
    return pl.DataFrame(units, list(typical), orient="row")


def wind(rng):
    """Correlated forecast errors, cut off where a farm would give less than nothing."""
    errors = rng.multivariate_normal([0, 0], [[900, 300], [300, 400]], size=1000)
    return pl.DataFrame(np.maximum(errors, [-120, -80]).round(1), ["north", "east"], orient="row")


def deliveries(rng):
    """A linear law, with delays that grow with the distance."""
    km, stops, kg = rng.uniform(5, 120, 400), rng.integers(3, 40, 400), rng.uniform(50, 1500, 400)
    minutes = 15 + 1.2 * km + 4 * stops + 0.02 * kg + rng.gamma(2, 2 + km / 20)
    columns = {"km": km.round(1), "stops": stops, "kg": kg.round(), "minutes": minutes.round(1)}
    return pl.DataFrame(columns)


def orders(rng):
    """Log-normal orders, with a shock that all markets share."""
    typical = {"London": 330, "Bristol": 170, "Glasgow": 190, "Norwich": 110}
    shock = 0.12 * rng.normal(size=(400, 1)) + 0.15 * rng.normal(size=(400, len(typical)))
    pallets = (np.exp(shock) * list(typical.values())).round().astype(int)
    return pl.DataFrame(pallets, list(typical), orient="row")


def power(rng):
    """A morning and an evening peak, a dip at noon that depends on the sun, and drifting noise."""
    hours = np.arange(24)
    morning, noon, evening = (np.exp(-(((hours - at) / 2.5) ** 2)) for at in (8, 13, 19))
    sun, cold = rng.beta(2, 2, (365, 1)), rng.gamma(2, 0.5, (365, 1))
    prices = 60 + 20 * morning - 50 * sun * noon + 45 * cold * evening
    prices += 3 * rng.standard_t(4, (365, 24)).cumsum(axis=1)
    return pl.DataFrame(prices.round(1), [f"hour_{hour}" for hour in hours], orient="row")


if __name__ == "__main__":
    for simulate in (returns, prices, assets, demand, wind, deliveries, orders, power):
        simulate(np.random.default_rng(0)).write_csv(FOLDER / f"{simulate.__name__}.csv")
