"""The likelihood of the true kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.learning.marginal import ensemble_log_det, log_omitted
from contdpp_jax.learning.normalizer import RESOLUTIONS, Resolved, least_resolution, resolve
from contdpp_jax.learning.patterns import Patterns, as_patterns
from contdpp_jax.numerics.batching import over_batch
from contdpp_jax.numerics.checks import as_choice, as_count, concrete, precision_hint
from contdpp_jax.numerics.linalg import is_live
from contdpp_jax.numerics.symmetric import Contour, log_series
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.spectra.derived import check_marginal, from_marginal

MODELS = ("dpp", "kdpp", "marginal")
AIM, TOLERATED = 1e-3, 5e-2
"""Errors in one pattern's log-likelihood: the one to refine to, and the most to accept."""


def log_likelihood(
    kernel: Kernel, patterns: Any, model: str = "dpp", *, resolution: int | None = None
) -> Array:
    """The total log-likelihood of ``patterns`` under the kernel itself, not a truncation.

    Args:
        kernel: One that ``spectral`` accepts.
        patterns: One ``(n, d)`` array, a ``PointSet``, or a list of either, of any sizes.
        model: ``"dpp"`` is log det L_X - log det(I + L). ``"kdpp"`` is
            log det L_X - log e_n - log n!, for each pattern's own n. ``"marginal"`` is the
            DPP whose marginal kernel K is ``kernel``.
        resolution: Eigenvalues on each axis of the normaliser. By default it is doubled until
            the estimated error is under 0.001 a pattern. Under ``jit`` the default is fixed,
            and the result is NaN if that error, or rounding, is over 0.05.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.2), 2.0)
    >>> even, clumped = jnp.array([0.2, 0.5, 0.8]), jnp.array([0.45, 0.5, 0.55])
    >>> bool(cd.log_likelihood(kernel, even) > cd.log_likelihood(kernel, clumped))
    True
    """
    kernel, model = as_kernel(kernel), as_choice(model, "model", MODELS)
    data = as_patterns(patterns, kernel)
    least = least_resolution(kernel)
    ladder = [r for r in RESOLUTIONS if r >= least]
    if resolution is not None:
        ladder = [as_count(resolution, "resolution", 8, RESOLUTIONS[-1])]
    for count in ladder:
        value, error, rounding, log_top = eagerly(_evaluate, kernel, data, model=model, count=count)
        known = concrete((error, rounding, log_top, kernel.log_amplitude))
        if known is None:
            return value * jnp.where(jnp.maximum(error, rounding) <= TOLERATED, 1, jnp.nan)
        if model == "marginal":
            check_marginal(*known[2:])
        if known[1] > TOLERATED:
            raise ValueError(
                "A pattern's matrix is singular within rounding: its points are too close for a "
                f"similarity this wide. Narrow the similarity{precision_hint()}."
            )
        if known[0] <= AIM:
            break
    if not known[0] <= TOLERATED:
        raise ValueError(
            f"At resolution {count} the normaliser's estimated error is {float(known[0]):.3g}. The "
            "similarity is too narrow for that, or too wide for so many points. Raise the "
            f"resolution, change the scale{precision_hint()}."
        )
    return value


@compiled("model", "count")
def _evaluate(kernel: Kernel, data: Patterns, model: str, count: int) -> tuple[Array, ...]:
    resolved = resolve(kernel, count)
    return *score(resolved, data, model), resolved.spectrum.log_eigenvalues[0]


def score(resolved: Resolved, data: Patterns, model: str) -> tuple[Array, Array, Array]:
    """The log-likelihood, and estimated errors in one pattern's: the normaliser's, and rounding."""
    spectrum, powers = resolved.spectrum, resolved.log_powers
    logs, zero = spectrum.log_eigenvalues, jnp.zeros_like(powers[0])
    inside = jnp.broadcast_to(lax.stop_gradient(spectrum._frame.loc), data.points.shape)
    points = jnp.where(data.mask[..., None], data.points, inside)
    kernel, error = spectrum.kernel, resolved.error(zero)
    most = data.mask.shape[1]
    if isinstance(kernel.similarity, Polynomial):
        most = min(kernel.similarity._rank(kernel.dim), most)
    if model == "dpp":
        normalizers = jax.nn.softplus(logs).sum() + log_series(powers, zero).sum()
    elif model == "kdpp":
        sizes = data.mask.sum(1, dtype=jnp.int32)
        some = jnp.maximum(sizes, 1)
        contours = lax.map(lambda n: Contour.around(logs, n, data.mask.shape[1], powers), some)
        normalizers = jnp.where(
            sizes > 0, contours.log_value + gammaln(some.astype(logs.dtype) + 1), 0
        )
        error = resolved.error(contours.log_radius.max())
        enough = is_live(logs).sum() >= jnp.minimum(sizes.max(), len(logs))
        error += jnp.where(enough & (sizes.max() <= most), 0, jnp.inf)
    else:
        normalizers = (
            jax.nn.softplus(from_marginal(spectrum).log_eigenvalues).sum()
            + jnp.abs(log_series(powers, zero)).sum()
        )
        error += jnp.exp(log_omitted(resolved)).sum()

    def one(x: Array, mask: Array) -> Array:
        if model == "marginal":
            log_det = ensemble_log_det(resolved, x, mask)
        else:
            log_det = kernel._log_det(x, mask)
        return jnp.stack(log_det.unless(mask.sum() > most))

    values, rounding = over_batch(one, 2, points, data.mask).T
    total = ((values - normalizers) * data.weights).sum()
    return total, *lax.stop_gradient((error + 0 * logs[0], rounding.max()))
