"""The true eigenfunctions: which decomposition applies, and how long it should be."""

import math

import numpy as np
from scipy.special import logsumexp

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.numerics.checks import as_count, concrete, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.transforms import eagerly
from contdpp_jax.spectra import grids, ranks
from contdpp_jax.spectra.hermite import hermite_spectrum, log_geometry
from contdpp_jax.spectra.numerical import FUNCTIONS_PER_PANEL, product_spectrum, solve_axes
from contdpp_jax.spectra.polynomial import polynomial_spectrum
from contdpp_jax.spectra.spectrum import Spectrum

_DEPTH = math.log(1e8)  # A default list ends this far below the first eigenvalue.
_NEGLIGIBLE = math.log(1e-4)  # Expected number of eigenfunctions chosen beyond the list.
_UNSEEN = math.log(1e-12)  # The same, for a Hermite degree beyond the tables.


def spectral(kernel: Kernel, rank: int | None = None, *, exact: bool | None = None) -> Spectrum:
    """The kernel's own eigenvalues and eigenfunctions: L~ = Σ_(n ≤ rank) λ_n φ_n φ_n.

    Args:
        kernel: Any built-in pair, or separable subclasses.
        rank: How many eigenvalues to list. None picks it from concrete values, and lets a
            process lengthen the list to suit its size. Under ``jit`` or ``vmap`` give one.
        exact: For Gaussian × Gaussian, also keep all the eigenvalues beyond the list, in
            closed form, so that L~ = L in any dimension. The default when ``rank`` is None.

    >>> kernel = cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Gaussian(0.2))
    >>> cd.spectral(kernel, rank=100).log_eigenvalues.shape
    (100,)
    """
    kernel = as_kernel(kernel)
    if rank is not None:
        rank = as_count(rank, "rank", 1, ranks.MAX_RANK)
    if isinstance(kernel.similarity, Polynomial):
        full = kernel.similarity._rank(kernel.dim)
        return eagerly(polynomial_spectrum, kernel, rank=min(rank or full, full))
    grids.separable_parts(kernel, "spectral")
    gaussian = grids.is_gaussian(kernel)
    if exact and not gaussian:
        raise ValueError(
            "exact=True needs a Gaussian quality and similarity, whose eigenvalues have a "
            "closed form. Leave it out, and read the error from tv_bound()."
        )
    if rank is not None:
        return _of_rank(kernel, rank, bool(exact))
    if concrete(kernel) is None:
        raise ValueError(
            "spectral cannot choose a rank under jit or vmap, where the kernel's values are "
            "hidden. Pass rank=, for instance cd.spectral(kernel).rank from outside the trace."
        )
    if not gaussian:
        return _numerical(kernel)._replace(_refine=_refine)
    spectrum = _hermite(kernel)
    if exact is False:
        return eagerly(Spectrum._head, spectrum, spectrum.rank)
    return spectrum._replace(_refine=_refine)


def _of_rank(kernel: Kernel, rank: int, exact: bool) -> Spectrum:
    """Every size here follows from shapes, so that new leaf values do not recompile."""
    even = ranks.isotropic_count(rank, kernel.dim)
    if grids.is_gaussian(kernel):
        count = even if grids.is_isotropic(kernel) else min(rank, max(128, 4 * even))
        count = max(2 * even, count, 64) if exact else count
        count = min(count, max(even, ranks.MAX_AXIS_RANK))
        _check_axis(count, rank)
        return eagerly(hermite_spectrum, kernel, rank=rank, count=count, exact=exact)
    panels = grids.default_panels(kernel)
    count = min(rank, max(FUNCTIONS_PER_PANEL * panels, even))
    _check_axis(count, rank)
    panels = max(panels, round_up(count / FUNCTIONS_PER_PANEL))
    sound = grids.sound_panels(kernel, panels, "spectral")
    if sound > panels:
        count = min(rank, FUNCTIONS_PER_PANEL * sound, ranks.MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=sound, count=count)
    return eagerly(product_spectrum, kernel, solved, rank=rank, count=count)


def _check_axis(count: int, rank: int) -> None:
    if count > ranks.MAX_AXIS_RANK:
        raise ValueError(
            f"rank={rank} needs {count} functions on one axis; the limit is "
            f"{ranks.MAX_AXIS_RANK}. Ask for less."
        )


def _refine(spectrum: Spectrum, k: int | None) -> Spectrum:
    """A spectrum long enough for a k-DPP, or for a DPP if ``k`` is None."""
    if concrete(spectrum.kernel) is None:
        return spectrum
    build = _numerical if spectrum._tail is None else _hermite
    return build(spectrum.kernel, k, spectrum)._replace(_refine=_refine)


def _hermite(kernel: Kernel, k: int | None = None, current: Spectrum | None = None) -> Spectrum:
    """Sized by the eigenvalues alone, or as in ``_refine`` if there is a ``current`` one."""
    scales = grids.known_scales(kernel)
    log_first, log_ratios = log_geometry(scales, np)
    logs = log_ratios[:, None] * np.arange(ranks.MAX_AXIS_RANK)
    log_trace = kernel.dim * math.log(math.pi) / 2 - log_first.sum()
    if current is None:
        most = 2048 if kernel.dim <= 3 else 512
        head = ranks.least_rank(logs, lambda head: head[-1] < -_DEPTH, most)
        rank, log_z = len(head), 8 - log_trace
    else:
        log_top = float(concrete(current.log_eigenvalues)[0])

        def tilt(head: np.ndarray) -> tuple[float, float]:
            share = max(-math.expm1(logsumexp(head) - log_trace), 0)
            rest = log_trace + math.log(share) if share > 1e-9 else head[-1]
            return (log_top if k is None else ranks.log_tilt(head, rest, k)), rest

        def enough(head: np.ndarray) -> bool:
            """The tail's series converge fast, and its indices seldom repeat."""
            log_z, rest = tilt(head)
            return head[-1] + log_z < -3 and head[-1] + rest + 2 * log_z < 0

        head = ranks.least_rank(logs, enough, ranks.MAX_RANK)
        rank, log_z = max(len(head), current.rank), tilt(head)[0]
    unseen = (_UNSEEN - log_z - log_trace - math.log(kernel.dim)) / log_ratios.max()
    count = max(ranks.axis_count(logs, head[-1]), round_up(min(unseen, ranks.MAX_AXIS_RANK), 16))
    if current is not None:
        count = max(count, vars(current._basis)["axes"].count)
        if (rank, count) == (current.rank, vars(current._basis)["axes"].count):
            return current
    return eagerly(hermite_spectrum, kernel, rank=rank, count=count, exact=True)


def _numerical(kernel: Kernel, k: int | None = None, current: Spectrum | None = None) -> Spectrum:
    """The same for a kernel with no closed form."""
    if current is not None:
        listed, missing = concrete((current.log_eigenvalues, current._log_missing))
        log_z = ranks.log_tilt(listed.astype(float), LOG_ZERO, k)
        if kernel.dim == 1 or missing + log_z < _NEGLIGIBLE:
            return current
    scales = grids.known_scales(kernel)
    assert scales is not None
    panels = grids.sound_panels(kernel, grids.ideal_panels(kernel, scales), "spectral")
    most = min(FUNCTIONS_PER_PANEL * panels, ranks.MAX_AXIS_RANK)
    solved = eagerly(solve_axes, kernel, panels=panels, count=most)
    logs = concrete(solved.logs).astype(float)
    if kernel.dim == 1:
        rank, count = (ranks.axis_count(logs, LOG_ZERO / 2),) * 2
    else:
        if current is None:
            head = ranks.least_rank(logs, lambda head: head[-1] < head[0] - _DEPTH, 4096)
        else:
            offset = listed[0] - logs[:, 0].sum()

            def enough(head: np.ndarray) -> bool:
                log_z = ranks.log_tilt(head + offset, LOG_ZERO, k)
                return head[-1] + offset + log_z + math.log(len(head)) < _NEGLIGIBLE + 2

            head = ranks.least_rank(logs, enough, 16384)
            if len(head) <= current.rank:
                return current
        count = ranks.axis_count(logs, max(head[-1], LOG_ZERO / 2))
        rank = min(len(head), count**kernel.dim)
    return eagerly(product_spectrum, kernel, solved, rank=rank, count=count)
