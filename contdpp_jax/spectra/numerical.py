"""The spectrum of any separable kernel: the largest products of its axes' own eigenvalues.

``solvers/collocation.py`` solves each axis on a quadrature grid. This module chooses the sizes, and
lists the products. In it, ``panels`` is the number of quadrature panels on an axis, ``count`` is
the number of eigenfunctions kept on an axis, and ``rank`` is the number of products listed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.separable import common_axes
from contdpp_jax.limits import MAX_AXIS_RANK
from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.plumbing.checks import concrete, round_up
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenfunctions.bases.axes import PiecewiseAxes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import NoTies
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.eigenvalues.multi_indices import (
    cone_logs,
    listed_logs,
    log_tails,
    top_products,
)
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers import grids
from contdpp_jax.spectra.solvers.collocation import AxisSpectra, solve_axes

# The number of eigenfunctions that a grid resolves, for each of its panels of 16 nodes.
FUNCTIONS_PER_PANEL = 6


def decompose(kernel: Kernel, rank: int | None) -> Expansion:
    """Expand into the ``rank`` largest terms.

    A rank of None is chosen from the kernel's values, which must then be concrete.
    """
    if rank is None:
        solved, logs = _solve_finely(kernel)
        most_rank = 4096  # The cap on a list that no process has sized yet.
        head = ranks.least_rank(logs, lambda head: head[-1] < head[0] - ranks.DEPTH, most_rank)
        return replace(_expand_to(kernel, solved, logs, head), lengthen=_lengthen)
    # Every size here follows from shapes where it can, so that new values do not recompile.
    panels = grids.default_panels(kernel)
    count = min(rank, max(FUNCTIONS_PER_PANEL * panels, ranks.isotropic_count(rank, kernel.dim)))
    ranks.check_axis(count, rank)
    panels = max(panels, round_up(count / FUNCTIONS_PER_PANEL))
    final_panels = grids.enough_panels(kernel, panels, "spectral")
    if final_panels > panels:
        count = min(rank, FUNCTIONS_PER_PANEL * final_panels, MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=final_panels, count=count)
    return eagerly(expand, kernel, solved, rank=rank, count=count)


@compiled("rank", "count")
def expand(kernel: Kernel, solved: AxisSpectra, rank: int, count: int) -> Expansion:
    """The ``rank`` largest products of the first ``count`` eigenvalues of each axis."""
    frame = common_axes(kernel).frame
    tails = log_tails(solved.logs, solved.log_rest)
    logs = solved.logs[:, :count]
    indices, opens = top_products(logs, rank)
    missing = jnp.maximum(jax.nn.logsumexp(cone_logs(indices, opens, logs, tails)), LOG_ZERO)
    values = Listed(listed_logs(indices, logs), missing)
    axes = PiecewiseAxes.through(solved.vectors[..., :count], solved.half_width)
    functions = Products(frame, TensorBasis.of(axes, indices), NoTies())
    return Expansion(kernel, values.shifted(kernel.log_amplitude + frame.log_det), functions)


def _solve_finely(kernel: Kernel) -> tuple[AxisSpectra, np.ndarray]:
    """Solve each axis of a concrete kernel on the grid that its scale calls for.

    Returns:
        The solution, and a NumPy copy of its ``(d, r)`` log eigenvalues.
    """
    panels = grids.enough_panels(kernel, grids.ideal_panels(kernel), "spectral")
    most = min(FUNCTIONS_PER_PANEL * panels, MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=panels, count=most)
    return solved, concrete(solved.logs).astype(float)


def _expand_to(
    kernel: Kernel, solved: AxisSpectra, logs: np.ndarray, head: np.ndarray
) -> Expansion:
    """Expand into at least as many products as ``head`` holds.

    One dimension is cheap, so there every eigenvalue that was found is listed.
    """
    # An axis keeps at least this many functions, so that similar kernels share a compilation.
    least_count = 48
    if kernel.dim == 1:
        rank = count = logs.shape[1]
    else:
        rank = min(max(len(head), ranks.USUAL_RANK), logs.shape[1] ** kernel.dim)
        floor = max(ranks.largest_products(logs, rank)[-1], LOG_ZERO / 2)
        count = min(max(ranks.axis_count(logs, floor), least_count), logs.shape[1])
    return eagerly(expand, kernel, solved, rank=rank, count=count)


def _lengthen(current: Expansion, k: int | None) -> Expansion:
    """The ``lengthen`` hook: grow the list until a draw would almost never choose beyond it."""
    kernel = current.kernel
    values = current.values
    listed, missing = concrete((values.logs, values.log_lacking(values.rank)))
    if kernel.dim == 1:
        return current
    # A draw may expect to choose this many eigenfunctions beyond the list.
    log_negligible = math.log(1e-4)
    if missing + ranks.log_gain(listed.astype(float), LOG_ZERO, k) < log_negligible:
        return current
    solved, logs = _solve_finely(kernel)
    offset = listed[0] - logs[:, 0].sum()

    def is_enough(head: np.ndarray) -> bool:
        log_z = ranks.log_gain(head + offset, LOG_ZERO, k)
        # The rank times the last eigenvalue overstates the sum of the rest. This allows for that.
        log_allowance = 2
        return head[-1] + offset + log_z + math.log(len(head)) < log_negligible + log_allowance

    # A process may lengthen the list up to this rank.
    most_rank = 16384
    head = ranks.least_rank(logs, is_enough, most_rank)
    return current if len(head) <= values.rank else _expand_to(kernel, solved, logs, head)
