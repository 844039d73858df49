"""The closed-form spectrum of Gaussian × Gaussian, from Mehler's formula.

On an axis where q = exp(-u²/2) and k has precision p, let β⁴ = 1 + 2p and
b = p / (1 + p + β²). Then λ_n = √π (1 - b) bⁿ and φ_n(u) = √β h_n(βu).
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.separable import common_axes, is_isotropic, known_log_trace, known_scales
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.checks import concrete, float_type, is_traced, round_up
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, eagerly
from contdpp_jax.spectra.eigenfunctions.bases.axes import HermiteAxes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import Ladder, NoTies, Ties
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.tailed import Tailed
from contdpp_jax.spectra.exact import ExactExpansion
from contdpp_jax.spectra.expansion import Expansion

_MOST_BY_DEPTH = 2048, 512  # Caps a list that no process has sized: up to 3 dimensions, and above.
_ASSUMED_LOG_TRACE = 4  # Until a process sizes it, the tables suit a kernel with this log trace.
_UNSEEN = math.log(1e-12)  # Expected number of chosen degrees beyond the tables.
_SMALL_SHARE = -3  # log zλ where the list ends, so that the tail's series converge fast.
_ROUNDED = 1e-9  # A share of the trace below this cannot be found by subtraction.
_LEAST_DEGREES = 128  # Enough for a similarity down to a fifth of the quality's scale.
_SMALL_TABLES = 2**15  # Degrees times the larger of themselves and 8d, that fill in milliseconds.
# With a given rank the values may be hidden, so tables allow for unequal axes and for a tail.
_UNEQUAL_FACTOR, _UNEQUAL_DEGREES = 4, 128
_TAIL_FACTOR, _TAIL_DEGREES = 2, 64


def decompose(kernel: Kernel, rank: int | None, exact: bool) -> Expansion:
    """The ``rank`` largest terms, and if ``exact`` all the rest. An open rank needs values."""
    if rank is not None:
        return eagerly(
            expand, kernel, rank=rank, degrees=_degrees(kernel, rank, exact), exact=exact
        )
    if not exact:
        return _deep(kernel)
    logs = known_logs(kernel)[0]
    # A pathwise gradient sees the listed terms alone, so under ``grad`` the list is deep.
    least = len(_deep_head(logs)) if is_traced(kernel) else 1
    return of_sizes(kernel, *_shared(logs, least, _known_degrees(logs, 0, _ASSUMED_LOG_TRACE)))


def _deep(kernel: Kernel, rank: int = 0) -> Any:
    """``Expansion.deepen``: a list with no tail, down to ``ranks.DEPTH``, if over ``rank``."""
    logs = known_logs(kernel)[0]
    head = _deep_head(logs)
    if len(head) <= rank:
        return None
    return eagerly(
        expand, kernel, rank=len(head), degrees=ranks.axis_count(logs, head[-1]), exact=False
    )


def _deep_head(logs: np.ndarray) -> np.ndarray:
    most = _MOST_BY_DEPTH[len(logs) > 3]
    return ranks.least_rank(logs, lambda head: head[-1] < -ranks.DEPTH, most)


def _shared(logs: np.ndarray, rank: int, degrees: int) -> tuple[int, int]:
    """A rank and degrees at least these, which near kernels share, and so their compilations."""
    degrees = max(degrees, _LEAST_DEGREES)
    if len(logs) == 1:
        return (min(round_up(max(rank, degrees), _LEAST_DEGREES), ranks.MAX_AXIS_RANK),) * 2
    rank = ranks.shared_rank(rank)
    floor = ranks.largest_products(logs, rank)[-1]
    return rank, max(degrees, ranks.axis_count(logs, floor))


@compiled("rank", "degrees", "exact")
def expand(kernel: Kernel, rank: int, degrees: int, exact: bool) -> Any:
    """The ``rank`` largest terms of degree under ``degrees``; if ``exact``, all the rest too."""
    frame, scales, _, coupling = common_axes(kernel)
    log_first, log_ratios = log_geometry(scales, jnp)
    log_top = kernel.log_amplitude + frame.log_det + log_first.sum()
    values, indices = Tailed.geometric(log_top, log_ratios, rank, degrees)

    p = scales**-2
    frame = frame.stretched((1 + 2 * p) ** -0.25)
    ties: Ties = NoTies()
    shear = None
    if coupling is not None:
        # Among tied axes β and b are matrix functions of the precision, to first order.
        stretch = coupling * _between(1 / (2 + 4 * p))
        frame = replace(
            frame,
            forward=frame.forward - frame.forward @ stretch,
            inverse=frame.inverse + stretch @ frame.inverse,
        )
        shear = coupling * _between(1 / (p * jnp.sqrt(1 + 2 * p)))
        ties = Ladder(shear, indices)
    functions = Products(frame, TensorBasis.of(HermiteAxes(degrees), indices), ties)
    expansion = ExactExpansion(kernel, values, functions, shear=shear)
    return expansion if exact else expansion.head(rank)


def with_constant_tables(expansion: Any) -> Expansion:
    """With envelopes that are made now, and not each time that a caller's program runs."""
    functions, basis = expansion.functions, expansion.functions.basis
    cells = _tables(basis.count, expansion.kernel.dim, float_type())
    return replace(expansion, functions=replace(functions, basis=replace(basis, cells=cells)))


@functools.lru_cache(maxsize=8)
def _tables(degrees: int, dim: int, precision: np.dtype) -> Cells:
    return concrete(
        call_unoptimised(_tabulate, degrees <= _LEAST_DEGREES, degrees=degrees, dim=dim)
    )


@compiled("degrees", "dim")
def _tabulate(degrees: int, dim: int) -> Cells:
    return HermiteAxes(degrees).cells(dim)


def log_geometry(scales: Any, xp: Any) -> tuple[Any, Any]:
    """Log λ_0 and log b on each axis, in the array module ``xp``."""
    p = scales**-2
    gap = 1 + xp.sqrt(1 + 2 * p)
    return math.log(math.pi) / 2 - xp.log1p(p / gap), -xp.log1p(gap / p)


def _between(values: Array) -> Array:
    """The mean of each pair of values."""
    return (values[:, None] + values[None]) / 2


def _degrees(kernel: Kernel, rank: int, exact: bool) -> int:
    """How many to tabulate, from shapes alone, so that new leaf values do not recompile."""
    count = even = ranks.isotropic_count(rank, kernel.dim)
    if not is_isotropic(kernel):
        count = min(rank, max(_UNEQUAL_DEGREES, _UNEQUAL_FACTOR * even))
    if exact:
        count = max(_TAIL_FACTOR * even, count, _TAIL_DEGREES)
    count = min(count, max(even, ranks.MAX_AXIS_RANK))
    ranks.check_axis(count, rank)
    return count


def known_logs(kernel: Kernel) -> tuple[np.ndarray, float]:
    """Each axis's log eigenvalues in NumPy, and the log trace, both relative to the first."""
    log_first, log_ratios = log_geometry(known_scales(kernel), np)
    log_trace = kernel.dim * math.log(math.pi) / 2 - log_first.sum()
    return log_ratios[:, None] * np.arange(ranks.MAX_AXIS_RANK), log_trace


def _known_degrees(logs: np.ndarray, floor: float, log_tilted_trace: float) -> int:
    """Enough for every product above ``floor``, and for all that the tail will ever give."""
    unseen = (_UNSEEN - log_tilted_trace - math.log(len(logs))) / logs[:, 1].max()
    for_tail = round_up(min(unseen, ranks.MAX_AXIS_RANK), _LEAST_DEGREES)
    return max(ranks.axis_count(logs, floor), for_tail)


def sizes_for(kernel: Kernel, k: int | None) -> tuple[int, int]:
    """The rank and the degrees that a concrete kernel needs for k points (None for a DPP).

    The list goes on until the tail's series converge fast, and its indices seldom repeat.
    """
    logs, log_trace = known_logs(kernel)
    log_top = known_log_trace(kernel) - log_trace

    def tilt(head: np.ndarray) -> tuple[float, float]:
        """The process's log z, and the log mass beyond ``head``."""
        share = max(-math.expm1(logsumexp(head) - log_trace), 0)
        rest = log_trace + math.log(share) if share > _ROUNDED else head[-1]
        return (log_top if k is None else ranks.log_tilt(head, rest, k)), rest

    def enough(head: np.ndarray) -> bool:
        log_z, rest = tilt(head)
        return head[-1] + log_z < _SMALL_SHARE and head[-1] + rest + 2 * log_z < 0

    head = ranks.least_rank(logs, enough, ranks.MAX_RANK)
    return _shared(logs, len(head), _known_degrees(logs, head[-1], tilt(head)[0] + log_trace))


def of_sizes(kernel: Kernel, rank: int, degrees: int) -> Expansion:
    """The exact expansion, which a process may lengthen further."""
    small = degrees * max(degrees, 8 * kernel.dim) <= _SMALL_TABLES and rank <= 4 * ranks.USUAL_RANK
    expansion = call_unoptimised(expand, small, kernel, rank=rank, degrees=degrees, exact=True)
    return replace(expansion, lengthen=_lengthen, deepen=_deep)


def _lengthen(current: ExactExpansion, k: int | None) -> Expansion:
    """``Expansion.lengthen``."""
    now = current.values.rank, current.values.degrees
    rank, degrees = map(max, sizes_for(current.kernel, k), now)
    return current if (rank, degrees) == now else of_sizes(current.kernel, rank, degrees)
