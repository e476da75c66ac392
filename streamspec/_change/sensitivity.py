"""--sensitivity: the share of quiet epochs that may raise a false alarm."""

from numbers import Real

from streamspec._errors import InputError

DEFAULT_SENSITIVITY = 0.001


def check_sensitivity(sensitivity: object) -> None:
    if not (isinstance(sensitivity, Real) and 0 < float(sensitivity) < 1):
        raise InputError(
            "--sensitivity is the share of quiet epochs that may raise an alert. "
            f"Give a number between 0 and 1, such as {DEFAULT_SENSITIVITY}, not {sensitivity!r}."
        )
