"""Decisions under tail risk: CVaR optimisation with certified answers."""
