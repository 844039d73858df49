"""Numbers and tables for people to read."""

import math


def to_precision(value: float, spread: float) -> str:
    """Format ``value`` with enough digits to show the first two digits of ``spread``.

    That holds however far ``value`` is from 0, within limits on the number of significant digits.
    """
    least, most = 4, 15
    digits = least
    if value and 0 < spread < math.inf and math.isfinite(value):
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2
    return f"{value:.{min(max(digits, least), most)}g}"


def align(rows: list[list[str]]) -> list[str]:
    """The lines of a table, with each column flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
