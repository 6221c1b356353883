"""Tests that need a program which pip does not install."""

import os
import warnings

import pytest


def lacking(notice):
    """Skip a test whose program is missing, except in CI."""
    if os.environ.get("CI") == "true":
        pytest.fail(notice)
    warnings.warn(notice, stacklevel=2)  # pytest does not print why it skips
    pytest.skip(notice)
