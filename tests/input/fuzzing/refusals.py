"""What counts as a fair refusal."""

import warnings

from tailbound.errors import InvalidInput


def answer(function, *arguments, **options):
    """The function's value, or None after a refusal that is fit to show."""
    try:
        with warnings.catch_warnings(action="error"):
            return function(*arguments, **options)
    except InvalidInput as error:
        assert 0 < len(str(error).encode()) < 5000
        return None
