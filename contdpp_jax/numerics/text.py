"""Numbers and tables for people to read."""

import math

_LEAST_DIGITS, _MOST_DIGITS = 4, 15


def to_precision(value: float, spread: float) -> str:
    """With enough digits to show the first two of ``spread``, however far ``value`` is from 0."""
    digits = _LEAST_DIGITS
    if value and 0 < spread < math.inf and math.isfinite(value):
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2
    return f"{value:.{min(max(digits, _LEAST_DIGITS), _MOST_DIGITS)}g}"


def align(rows: list[list[str]]) -> list[str]:
    """The lines of a table, with each column flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
