"""The ways in which a draw or an estimate can fail, and how a failure reaches the user.

Compiled code cannot raise an error. So it returns a *status*: an int32 code, which is ``OK`` (zero)
or the position of a failure in ``Status``. Codes are combined by taking their maximum.

A concrete code becomes a ``ValueError`` with that failure's message. A traced code cannot be read,
so the result becomes NaN instead, and the error is raised only inside ``cd.checked``.
"""

import enum
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.checks import concrete, is_traced, nan_unless, precision_hint
from contdpp_jax.plumbing.runtime_checks import with_runtime_check


class ConvergenceWarning(UserWarning):
    """A warning that a result may not follow its target distribution.

    An eager call gives it when Markov chains have not mixed, or when the points of
    ``quality.Points.from_log_density`` are too few to represent the density.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("default", cd.ConvergenceWarning)
    """


class Status(enum.Enum):
    """Every outcome, with its message. The order matters in two ways.

    When several failures occur, the one listed last is reported.

    The failures up to ``TREND`` affect only the draw that met them. Any later one is a *batch
    failure*. It invalidates every draw of the batch, because the draws that happened not to meet it
    are a biased selection.

    Attributes:
        code: The member's position in this list, which compiled code carries.
        message: The text of the error. ``{hint}`` stands for the advice to use float64, where that
            is available.
    """

    code: int
    message: str

    def __new__(cls, message: str) -> Self:
        member = object.__new__(cls)
        member._value_ = member.code = len(cls.__members__)
        member.message = message
        return member

    OK = "Nothing failed"
    OVERFLOW = (
        "Some draws had more points than max_points. Raise max_points, or outside jit leave it out"
    )
    EXHAUSTED = (
        "Some draws ran out of proposals in a rejection loop. Raise the spectrum's rank, or use "
        "method='inverse_cdf'"
    )
    DEGREE = (
        "Some draws needed a Hermite function of higher degree than is tabulated. Raise the "
        "spectrum's rank, or leave it out"
    )
    NAN_DRAW = (
        "Some draws came out as NaN: the kernel is invalid, or k is above the numerical rank. "
        "Build the process outside jit to see which{hint}"
    )
    MAJORANT = (
        "Some draws met a density above its rejection majorant, through rounding or a profile "
        "that is not smooth. Use method='inverse_cdf'{hint}"
    )
    TREND = (
        "Some draws met a trend that is negative, NaN, or above the largest value that was found "
        "for it. If it has a narrow peak, pass trend_bound"
    )
    # The failures from here on are batch failures.
    TRUNCATED = (
        "Sets larger than max_points carry weight in this DPP. Raise max_points, or lower "
        "log_amplitude"
    )
    COARSE = (
        "The normaliser's estimated error is too large at this resolution. Pass a larger "
        "resolution=, such as 512, or pass num_samples= for a Monte Carlo estimate. For a sharply "
        "peaked weight, use cd.quality.Points.from_log_density"
    )
    COLLAPSED = (
        "The walk's acceptance collapsed: it kept under one proposal in 30,000. The similarity is "
        "too wide to hold so many points where the quality has its mass, or a bound is far too "
        "high. Lower k (for a DPP, log_amplitude), narrow the similarity, or tighten log_bound or "
        "bound. For a product over axes, cd.spectral(kernel) needs no walk. For a peaked weight, "
        "use cd.quality.Points.from_log_density"
    )
    LOST_IN_ROUNDING = (
        "The similarity cannot hold so many points at this precision: what the others leave of a "
        "point is lost in rounding, as it is above the numerical rank. Lower k (for a DPP, "
        "log_amplitude), condition on fewer points, narrow the similarity{hint}"
    )
    PEAKED = (
        "A Weighted quality's weight is too peaked to draw from: under one proposal in 30,000 "
        "lands where it has its mass. Use cd.quality.Points.from_log_density(key, log_density, "
        "base), which finds the peaks"
    )
    LOOSE_BOUND = (
        "A Weighted quality's log_bound is far above every log_weight seen, so under one proposal "
        "in 30,000 is kept. Lower log_bound to the largest value that log_weight takes, or use "
        "cd.quality.Points.from_log_density(key, log_density, base), which needs no bound"
    )
    GIVEN = (
        "points have zero density: they coincide within rounding, lie outside the quality's "
        "support, or outnumber the similarity's rank. Drop those points{hint}"
    )
    ABOVE_BOUND = (
        "The similarity's f(x, x) was seen above its bound. Give one that holds, as in "
        "cd.similarity.Function(f, bound=...)"
    )
    ABOVE_LOG_BOUND = (
        "A Weighted quality's log_weight was seen above its log_bound. Raise log_bound to the "
        "largest value that log_weight takes"
    )
    INDEFINITE = (
        "The similarity is not positive semidefinite, so it has no DPP. Use a valid covariance "
        "function"
    )
    ASYMMETRIC = (
        "The similarity is not symmetric: f(x, y) differs from f(y, x). Use a valid covariance "
        "function"
    )
    NAN_KERNEL = (
        "The kernel gave NaN at a point where the quality has mass. Check its functions there"
    )
    THINNING = (
        "The quality's weight is NaN or above log_bound, or nearly every proposal was rejected. "
        "Set log_bound to the largest log_weight, or use cd.quality.Points.from_log_density"
    )
    ENDLESS_DENSITY = (
        "from_log_density did not reach the density: its points ran off, or 500 stages were too "
        "few. Its integral may be infinite. Give a base that is bounded, or closer to the density"
    )
    NO_DENSITY = (
        "log_density is -inf at every point drawn from the base. Give a base that lies where the "
        "density is positive, or raise num_points"
    )
    NAN_DENSITY = (
        "log_density gave NaN or +inf within the base's support. Return -inf where the density is "
        "zero, or give a base that stays where it is defined"
    )


OK = Status.OK.code


def worst(*failures: tuple[Any, Status]) -> Array:
    """Return the highest code among the failures that occurred, or ``OK``.

    Each failure is a pair of a boolean array and a ``Status``. It occurred if any entry is true.
    """
    codes = [jnp.where(jnp.any(failed), jnp.int32(status.code), OK) for failed, status in failures]
    return functools.reduce(jnp.maximum, codes, jnp.int32(OK))


def batch_failure_in(codes: Array) -> Array:
    """Return the highest of ``codes`` that invalidates a whole batch, or ``OK`` if none does."""
    return jnp.where(codes > Status.TREND.code, codes, OK).max(initial=OK)


def raise_on_failure(codes: Any) -> None:
    """Raise the ``ValueError`` of the highest failure in ``codes``, unless a trace hides them."""
    if isinstance(codes, jax.Array) and not is_traced(codes) and not codes.is_fully_addressable:
        codes = jnp.max(codes, initial=OK)  # Across hosts, reduce where the shards live.
    known = concrete(codes)
    if known is not None and known.any():
        message = list(Status)[int(known.max())].message
        raise ValueError(message.format(hint=precision_hint()) + ".")


def unless_failed(value: Array, code: Array) -> Array:
    """Return ``value`` if the scalar ``code`` is ``OK``, and otherwise report the failure.

    A concrete failure raises ``ValueError``. A traced one makes the value and its derivative NaN.
    """
    raise_on_failure(code)
    return (
        nan_unless(lambda: code == OK, value, raise_on_failure, code) if is_traced(code) else value
    )


def reported(results: Any, codes: Array) -> Any:
    """Return ``results``, after raising the error of any failure in ``codes`` that can be read.

    Traced codes raise only inside ``checked``. This function does not mark the failed results, so
    they should have been through ``marked_failed`` already.
    """
    raise_on_failure(codes)
    if not is_traced(codes):
        return results
    code = codes.max(initial=OK)
    return with_runtime_check(results, lambda: code != OK, raise_on_failure, code)


def marked_failed(results: Any, codes: Array) -> Any:
    """Return ``results``, with the entries of each failed lane made plainly wrong.

    A float becomes NaN and an index -1. A mask becomes true, so that a masked sum sees the NaN. The
    leading axes of each leaf must be those of ``codes``.
    """

    def mark(leaf: Array) -> Array:
        failed = (codes != OK).reshape(*codes.shape, *[1] * (leaf.ndim - codes.ndim))
        wrong = {"b": True, "i": -1}.get(leaf.dtype.kind, jnp.nan)
        return jnp.where(failed, wrong, leaf)

    return jax.tree.map(mark, results)
