"""Small two-stage problems that several tests share."""

import numpy as np

FREIGHT = [[1, 2, 3], [3, 1, 2]]
NEWSVENDOR = {
    "variables": {"x": {"lower": 0}},
    "random": {"d": {"distribution": "normal", "loc": 100, "scale": 20}},
    "recourse": {
        "sales": {
            "variables": {"s": {"upper": "d"}},
            "maximize": "5 * s",
            "subject_to": {"held": "s <= x"},
        }
    },
    "maximize": "mean(sales) - 3 * x",
}


def depots(demand, freight=FREIGHT, upper=None):
    """Every demand must be met, so too little stock leaves a scenario with no second stage."""
    return {
        "variables": {"stock": {"size": len(freight), "lower": 0, "upper": upper}},
        "data": {"freight": np.asarray(freight).tolist()},
        "random": {"demand": demand},
        "recourse": {
            "delivery": {
                "variables": {"f": {"size": list(np.shape(freight)), "lower": 0}},
                "minimize": "sum(freight * f)",
                "subject_to": {
                    "held": "sum(f, axis=1) <= stock",
                    "met": "sum(f, axis=0) == demand",
                },
            }
        },
        "minimize": "2 * sum(stock) + mean(delivery)",
    }
