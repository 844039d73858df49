"""Gaussian × Gaussian in decimal arithmetic, with more digits than any cancellation here takes."""

import decimal
import math
from decimal import Decimal

import numpy as np

DIGITS = 400
STEP = Decimal("1e-30")


def log_e(k, scales, tilt=0):
    """log e_k for q = exp(-(1 - tilt) ‖x‖² / 2), by Newton's identities on the power sums."""
    first, ratios = 1, []
    for scale in scales:
        a, c = (1 - Decimal(tilt)) / 2, 1 / (2 * Decimal(scale) ** 2)
        total = a + c + (a * a + 2 * a * c).sqrt()
        first *= (Decimal(math.pi) / total).sqrt()
        ratios.append(c / total)
    powers = [first**j / math.prod(1 - b**j for b in ratios) for j in range(1, k + 1)]
    e = [Decimal(1)]
    for n in range(1, k + 1):
        e.append(sum((-1) ** j * e[n - 1 - j] * powers[j] for j in range(n)) / n)
    return e[k].ln()


def log_det(x, scales):
    """Of the similarity's matrix, by elimination."""
    u = [[Decimal(float(a)) / Decimal(s) for a, s in zip(row, scales, strict=True)] for row in x]
    rows = [
        [(-sum((a - b) ** 2 for a, b in zip(v, w, strict=True)) / 2).exp() for v in u] for w in u
    ]
    total = 0
    while rows:
        (pivot, *top), *rest = rows
        total += pivot.ln()
        rows = [[a - row[0] * b / pivot for a, b in zip(row[1:], top, strict=True)] for row in rest]
    return total


def with_slope(function, scales):
    """``function(scales)``, and its derivative in the logarithm of a factor on all the scales."""
    with decimal.localcontext(prec=DIGITS):
        scales = [Decimal(float(s)) for s in scales]
        value, moved = function(scales), function([s * (1 + STEP) for s in scales])
        return float(value), float((moved - value) / STEP)


def log_prob(x, scales):
    """That of the k-DPP with a standard quality, and its slope."""
    value, slope = with_slope(lambda s: log_det(x, s) - log_e(len(x), s), scales)
    return value - np.square(x, dtype=float).sum() - math.lgamma(len(x) + 1), slope


def moments_of_squares(k, scales):
    """The mean and the variance of Σ‖x‖², from its cumulant generating function."""
    with decimal.localcontext(prec=DIGITS):
        low, middle, high = (log_e(k, scales, t * STEP) for t in (-1, 0, 1))
        return float((high - low) / (2 * STEP)), float((high - 2 * middle + low) / STEP**2)
