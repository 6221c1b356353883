"""Scenario tables."""
