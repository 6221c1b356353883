"""Cutting planes in a trust region: a step of refinement, and the L-shaped method."""
