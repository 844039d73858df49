"""The spectrum of any separable kernel: the largest products of its axes' own eigenvalues."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.separable import common_axes
from contdpp_jax.numerics.checks import concrete, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenfunctions.bases.axes import PiecewiseAxes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import NoTies
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.eigenvalues.multi_indices import (
    block_logs,
    listed_logs,
    log_tails,
    top_products,
)
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers import grids
from contdpp_jax.spectra.solvers.collocation import AxisSpectra, solve_axes

FUNCTIONS_PER_PANEL = 6  # How many eigenfunctions a panel's 16 nodes can be trusted with.
_MOST_BY_DEPTH = 4096  # Caps a list that no process has sized.
_MOST_BY_NEED = 16384  # Caps one that a process has.
_NEGLIGIBLE = math.log(1e-4)  # Expected number of eigenfunctions chosen beyond the list.
_LEAST_COUNT = 48  # Functions on an axis, so that near kernels share a compilation.
_OVERSTATED = 2  # In logs: rank times the last eigenvalue overstates the sum of the rest.


def decompose(kernel: Kernel, rank: int | None) -> Expansion:
    """The ``rank`` largest terms. An open rank needs concrete values."""
    if rank is None:
        solved, logs = _solve_finely(kernel)
        head = ranks.least_rank(logs, lambda head: head[-1] < head[0] - ranks.DEPTH, _MOST_BY_DEPTH)
        return replace(_expand_to(kernel, solved, logs, head), lengthen=_lengthen)
    # Every size here follows from shapes where it can, so that new values do not recompile.
    panels = grids.default_panels(kernel)
    count = min(rank, max(FUNCTIONS_PER_PANEL * panels, ranks.isotropic_count(rank, kernel.dim)))
    ranks.check_axis(count, rank)
    panels = max(panels, round_up(count / FUNCTIONS_PER_PANEL))
    sound = grids.enough_panels(kernel, panels, "spectral")
    if sound > panels:
        count = min(rank, FUNCTIONS_PER_PANEL * sound, ranks.MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=sound, count=count)
    return eagerly(expand, kernel, solved, rank=rank, count=count)


@compiled("rank", "count")
def expand(kernel: Kernel, solved: AxisSpectra, rank: int, count: int) -> Expansion:
    """The ``rank`` largest products of the first ``count`` eigenvalues of each axis."""
    frame = common_axes(kernel).frame
    tails = log_tails(solved.logs, solved.log_rest)
    logs = solved.logs[:, :count]
    indices, opens = top_products(logs, rank)
    missing = jnp.maximum(jax.nn.logsumexp(block_logs(indices, opens, logs, tails)), LOG_ZERO)
    values = Listed(listed_logs(indices, logs), missing)
    axes = PiecewiseAxes.through(solved.vectors[..., :count], solved.half_width)
    functions = Products(frame, TensorBasis.of(axes, indices), NoTies())
    return Expansion(kernel, values.shifted(kernel.log_amplitude + frame.log_det), functions)


def _solve_finely(kernel: Kernel) -> tuple[AxisSpectra, np.ndarray]:
    """Each axis on the grid that its concrete scale asks for, and its log eigenvalues in NumPy."""
    panels = grids.enough_panels(kernel, grids.ideal_panels(kernel), "spectral")
    most = min(FUNCTIONS_PER_PANEL * panels, ranks.MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=panels, count=most)
    return solved, concrete(solved.logs).astype(float)


def _expand_to(
    kernel: Kernel, solved: AxisSpectra, logs: np.ndarray, head: np.ndarray
) -> Expansion:
    """The products in ``head``. One axis is cheap, so there it keeps all that it has."""
    if kernel.dim == 1:
        rank = count = logs.shape[1]
    else:
        rank = min(max(len(head), ranks.USUAL_RANK), logs.shape[1] ** kernel.dim)
        floor = max(ranks.largest_products(logs, rank)[-1], LOG_ZERO / 2)
        count = min(max(ranks.axis_count(logs, floor), _LEAST_COUNT), logs.shape[1])
    return eagerly(expand, kernel, solved, rank=rank, count=count)


def _lengthen(current: Expansion, k: int | None) -> Expansion:
    """``Expansion.lengthen``: until a draw would all but never choose beyond the list."""
    kernel, values = current.kernel, current.values
    listed, missing = concrete((values.logs, values.log_lacking(values.rank)))
    if kernel.dim == 1 or missing + ranks.log_tilt(listed.astype(float), LOG_ZERO, k) < _NEGLIGIBLE:
        return current
    solved, logs = _solve_finely(kernel)
    offset = listed[0] - logs[:, 0].sum()

    def enough(head: np.ndarray) -> bool:
        log_z = ranks.log_tilt(head + offset, LOG_ZERO, k)
        return head[-1] + offset + log_z + math.log(len(head)) < _NEGLIGIBLE + _OVERSTATED

    head = ranks.least_rank(logs, enough, _MOST_BY_NEED)
    return current if len(head) <= values.rank else _expand_to(kernel, solved, logs, head)
