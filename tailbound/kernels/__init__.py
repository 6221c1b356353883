"""Numerical code: evaluation, generated kernels, samplers and projections."""
