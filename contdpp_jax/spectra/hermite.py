"""The closed-form spectrum of Gaussian × Gaussian, from Mehler's formula.

That kernel is L(x, y) ∝ q(x) k(x, y) q(y), where the quality q and the similarity k are Gaussian.

In the frame of ``kernels/separable.py`` the kernel is a product over axes. On each axis the quality
is q(u) = exp(-u²/2), and the similarity is exp(-p(u - v)²/2) for some precision p. Let β⁴ = 1 + 2p
and b = p / (1 + p + β²). That axis's eigenvalues are then λ_n = √π (1 - b) bⁿ, and its
eigenfunctions are φ_n(u) = √β h_n(βu), where h_n is the Hermite function of degree n. In d
dimensions each eigenpair is a product of one from every axis, and is labelled by its d degrees.

``expand`` builds the expansion. The rest of the file mostly chooses its two static sizes:

- ``rank`` is the number of largest eigenvalues that are listed. An *exact* expansion also keeps all
  the others, its tail, in closed form.
- ``degrees`` is the number of Hermite functions on an axis whose majorants are tabulated. A draw
  that chooses a higher degree from the tail fails, so that must be very unlikely.

A process that is given a kernel calls ``sizes_for`` and then ``of_sizes``. ``spectral`` calls
``decompose``. If the user leaves the rank *open*, by giving none, the list can be replaced later:
by a longer one that suits a process's size, or by a *deep* one, which goes down to eigenvalues so
small that it can do without the tail.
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
from contdpp_jax.limits import MAX_AXIS_RANK, MAX_RANK
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.plumbing.checks import concrete, float_type, is_traced, round_up
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, eagerly
from contdpp_jax.spectra.eigenfunctions.bases.axes import HermiteAxes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import Ladder, NoTies, Ties
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.tailed import Tailed
from contdpp_jax.spectra.exact import ExactExpansion
from contdpp_jax.spectra.expansion import Expansion

# The smallest table for an open rank. It suits a similarity down to a fifth of the quality's scale.
_LEAST_DEGREES = 128


def decompose(kernel: Kernel, rank: int | None, exact: bool) -> Expansion:
    """Expand into the ``rank`` largest terms and, if ``exact``, the tail.

    A rank of None is chosen from the kernel's values, which must then be concrete.
    """
    if rank is not None:
        degrees = _degrees_from_shapes(kernel, rank, exact)
        return eagerly(expand, kernel, rank=rank, degrees=degrees, exact=exact)
    if not exact:
        return _deep(kernel)
    logs = known_logs(kernel)[0]
    # A pathwise gradient sees the listed terms alone, so under ``grad`` the list is deep.
    least_rank = len(_deep_head(logs)) if is_traced(kernel) else 1
    # Until a process sizes the expansion, its tables suit a kernel with this log trace.
    assumed_log_trace = 4
    degrees = _known_degrees(logs, 0, assumed_log_trace)
    return of_sizes(kernel, *_shared_sizes(logs, least_rank, degrees))


def _deep(kernel: Kernel, rank: int = 0) -> Any:
    """Build a deep list with no tail, or return None if it would be no longer than ``rank``.

    This is the expansion's ``deepen`` hook.
    """
    logs = known_logs(kernel)[0]
    head = _deep_head(logs)
    if len(head) <= rank:
        return None
    degrees = ranks.axis_count(logs, head[-1])
    return eagerly(expand, kernel, rank=len(head), degrees=degrees, exact=False)


def _deep_head(logs: np.ndarray) -> np.ndarray:
    """The largest log eigenvalues, down to ``ranks.DEPTH`` below the first, from ``known_logs``."""
    # No process has asked for this length, so it is capped, and more tightly above 3 dimensions.
    most = 512 if len(logs) > 3 else 2048
    return ranks.least_rank(logs, lambda head: head[-1] < -ranks.DEPTH, most)


def _shared_sizes(logs: np.ndarray, rank: int, degrees: int) -> tuple[int, int]:
    """Round ``(rank, degrees)`` up, so that similar kernels share sizes and thus compilations."""
    degrees = max(degrees, _LEAST_DEGREES)
    if len(logs) == 1:
        # In one dimension every tabulated degree is listed.
        size = min(round_up(max(rank, degrees), _LEAST_DEGREES), MAX_AXIS_RANK)
        return size, size
    rank = ranks.shared_rank(rank)
    floor = ranks.largest_products(logs, rank)[-1]
    return rank, max(degrees, ranks.axis_count(logs, floor))


@compiled("rank", "degrees", "exact")
def expand(kernel: Kernel, rank: int, degrees: int, exact: bool) -> Any:
    """Build the expansion that lists the ``rank`` largest terms of degree under ``degrees``.

    If ``exact``, the result is an ``ExactExpansion``, which keeps the tail. Otherwise it is a plain
    ``Expansion`` of the listed terms.
    """
    frame, scales, _, coupling = common_axes(kernel)
    log_first, log_ratios = log_geometry(scales, jnp)
    log_top = kernel.log_amplitude + frame.log_det + log_first.sum()
    values, indices = Tailed.geometric(log_top, log_ratios, rank, degrees)

    # Move to the coordinates βu, in which the eigenfunctions are the plain Hermite functions.
    p = scales**-2
    frame = frame.stretched((1 + 2 * p) ** -0.25)
    ties: Ties = NoTies()
    shear = None
    if coupling is not None:
        # A full covariance can give two axes the same precision. ``coupling`` is zero, but its
        # derivative is the change that splits such a tie, so this block affects gradients alone.
        # Among tied axes β and b are matrix functions of the precision, to first order.
        stretch = coupling * _pair_means(1 / (2 + 4 * p))
        frame = replace(
            frame,
            forward=frame.forward - frame.forward @ stretch,
            inverse=frame.inverse + stretch @ frame.inverse,
        )
        shear = coupling * _pair_means(1 / (p * jnp.sqrt(1 + 2 * p)))
        ties = Ladder(shear, indices)
    functions = Products(frame, TensorBasis.of(HermiteAxes(degrees), indices), ties)
    expansion = ExactExpansion(kernel, values, functions, shear=shear)
    return expansion if exact else expansion.head(rank)


def with_constant_tables(expansion: Any) -> Expansion:
    """Replace the expansion's majorant tables by constants that are computed now.

    The tables depend on shapes alone, so a caller's compiled program need not rebuild them each
    time that it runs.
    """
    functions = expansion.functions
    basis = expansion.functions.basis
    cells = _tables(basis.count, expansion.kernel.dim, float_type())
    return replace(expansion, functions=replace(functions, basis=replace(basis, cells=cells)))


@functools.lru_cache(maxsize=8)
def _tables(degrees: int, dim: int, precision: np.dtype) -> Cells:
    """The majorant tables as concrete arrays. ``precision`` serves only as a key of the cache."""
    is_small = degrees <= _LEAST_DEGREES
    return concrete(call_unoptimised(_tabulate, is_small, degrees=degrees, dim=dim))


@compiled("degrees", "dim")
def _tabulate(degrees: int, dim: int) -> Cells:
    return HermiteAxes(degrees).cells(dim)


def log_geometry(scales: Any, xp: Any) -> tuple[Any, Any]:
    """Return log λ_0 and log b for each axis, from the similarity's ``scales`` in the frame.

    ``xp`` is the array module to use, NumPy or ``jax.numpy``.
    """
    p = scales**-2
    gap = 1 + xp.sqrt(1 + 2 * p)
    return math.log(math.pi) / 2 - xp.log1p(p / gap), -xp.log1p(gap / p)


def _pair_means(values: Array) -> Array:
    """The ``(d, d)`` means of all pairs of ``(d,)`` values."""
    return (values[:, None] + values[None]) / 2


def _degrees_from_shapes(kernel: Kernel, rank: int, exact: bool) -> int:
    """Choose ``degrees`` for a given rank, from shapes alone, so new values do not recompile."""
    count = isotropic = ranks.isotropic_count(rank, kernel.dim)
    if not is_isotropic(kernel):
        # The axes may be unequal, and then one of them supplies more than its share of the list.
        unequal_factor = 4
        least_for_unequal = 128
        count = min(rank, max(least_for_unequal, unequal_factor * isotropic))
    if exact:
        # Draws from the tail reach higher degrees than the list does.
        tail_factor = 2
        least_for_tail = 64
        count = max(tail_factor * isotropic, count, least_for_tail)
    count = min(count, max(isotropic, MAX_AXIS_RANK))
    ranks.check_axis(count, rank)
    return count


def known_logs(kernel: Kernel) -> tuple[np.ndarray, float]:
    """Return a concrete kernel's log eigenvalues by axis, and its log trace, in NumPy.

    The eigenvalues are ``(d, MAX_AXIS_RANK)``, each relative to its axis's first. The trace is
    relative to the kernel's largest eigenvalue.
    """
    log_first, log_ratios = log_geometry(known_scales(kernel), np)
    log_trace = kernel.dim * math.log(math.pi) / 2 - log_first.sum()
    return log_ratios[:, None] * np.arange(MAX_AXIS_RANK), log_trace


def _known_degrees(logs: np.ndarray, floor: float, log_scaled_trace: float) -> int:
    """Choose ``degrees`` to cover the list, and all that draws from the tail will ever need.

    The list ends at the log eigenvalue ``floor``. ``log_scaled_trace`` is log(z tr L). The expected
    number of chosen degrees of m or more is at most z tr L Σ_a b_a^m.
    """
    # The tables are made so long that a draw expects only this many degrees beyond them.
    log_allowed = math.log(1e-12)
    needed = (log_allowed - log_scaled_trace - math.log(len(logs))) / logs[:, 1].max()
    for_tail = round_up(min(needed, MAX_AXIS_RANK), _LEAST_DEGREES)
    return max(ranks.axis_count(logs, floor), for_tail)


def sizes_for(kernel: Kernel, k: int | None) -> tuple[int, int]:
    """Return the ``(rank, degrees)`` that a concrete kernel needs for k points (None for a DPP).

    The list goes on until the tail's series converge fast, and the labels that phase 1 draws from
    the tail seldom repeat. Below, ``head`` is a candidate list of log eigenvalues, relative to the
    first.
    """
    logs, log_trace = known_logs(kernel)
    log_top = known_log_trace(kernel) - log_trace

    def gain(head: np.ndarray) -> tuple[float, float]:
        """Return the process's log z, and the log sum of the eigenvalues beyond ``head``."""
        share = max(-math.expm1(logsumexp(head) - log_trace), 0)
        # A smaller share of the trace cannot be found by subtraction, so the last listed eigenvalue
        # stands in for it.
        least_share = 1e-9
        log_rest = log_trace + math.log(share) if share > least_share else head[-1]
        return (log_top if k is None else ranks.log_gain(head, log_rest, k)), log_rest

    def is_enough(head: np.ndarray) -> bool:
        log_z, log_rest = gain(head)
        # The tail's series in zλ converge fast if log zλ is below this where the list ends.
        log_small_chance = -3
        converges_fast = head[-1] + log_z < log_small_chance
        # Over the tail, Σ(zλ)² is at most z² times the last listed λ times the tail's sum.
        seldom_repeats = head[-1] + log_rest + 2 * log_z < 0
        return converges_fast and seldom_repeats

    head = ranks.least_rank(logs, is_enough, MAX_RANK)
    degrees = _known_degrees(logs, head[-1], gain(head)[0] + log_trace)
    return _shared_sizes(logs, len(head), degrees)


def of_sizes(kernel: Kernel, rank: int, degrees: int) -> Expansion:
    """Build the exact expansion of these sizes, with the hooks that let a process lengthen it."""
    table_size = degrees * max(degrees, 8 * kernel.dim)
    # A table up to this size fills in milliseconds, so optimising its code would not pay.
    small_table = 2**15
    is_small = table_size <= small_table and rank <= 4 * ranks.USUAL_RANK
    expansion = call_unoptimised(expand, is_small, kernel, rank=rank, degrees=degrees, exact=True)
    return replace(expansion, lengthen=_lengthen, deepen=_deep)


def _lengthen(current: ExactExpansion, k: int | None) -> Expansion:
    """The ``lengthen`` hook: rebuild ``current`` if k points need a higher rank or more degrees."""
    sizes = current.values.rank, current.values.degrees
    rank, degrees = map(max, sizes_for(current.kernel, k), sizes)
    return current if (rank, degrees) == sizes else of_sizes(current.kernel, rank, degrees)
