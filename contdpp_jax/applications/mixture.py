"""The repulsive Gaussian mixture model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.special import entr

from contdpp_jax.applications.mixture_chain import Components, MixtureChain
from contdpp_jax.applications.mixture_fit import MixtureFit
from contdpp_jax.applications.relabelling import stephens
from contdpp_jax.applications.tables import as_table, column_names, rounding
from contdpp_jax.kernels import quality, similarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.mcmc.convergence import warn_if_unmixed
from contdpp_jax.mcmc.runner import run
from contdpp_jax.mcmc.sweep import Sweep
from contdpp_jax.numerics.batching import as_mesh
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_float,
    as_key,
    is_traced,
    precision_hint,
    require,
    warn,
)
from contdpp_jax.numerics.module import Module, replace, static

_MAX_COMPONENTS = 256
_JUDGED_ROWS = 2000  # About this many decide whether to warn of the prior.
_LEAST_ROWS, _LEAST_SHARE = 10, 0.1  # A smaller component is expected to lean on the prior.
_INFLATION = 3  # With this many times the rows' scatter, the prior doubles a standard deviation.
_SQUEEZE = 100  # Most rows lie this far within the prior's variance only if outliers set the units.
_INDEPENDENT = 1e-12  # At this scale no two means see each other.


class RepulsiveMixture(Module):
    """A Bayesian mixture of Gaussians whose means have a k-DPP prior.

    The priors apply to data standardised column by column; results are in the data's units.
    The defaults are those of Affandi, Fox and Taskar.

    Args:
        num_components: K, an upper bound: components that are not needed empty out.
        repulsion: γ0² in the similarity exp(-|μ - μ'|² / γ0²). 0 makes the means independent.
        concentration: The weights are Dirichlet(concentration, ..., concentration).
        mean_loc: Without repulsion each mean is N(mean_loc, mean_variance · I).
        mean_variance: See ``mean_loc``.
        variance_shape: Each variance is inverse gamma(a, b), with this a. In d dimensions a
            covariance is inverse Wishart(2a + d - 1, 2b · I), which has those marginals.
        variance_scale: b.

    >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
    >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
    >>> fit.means.shape, len(set(fit.predict([-5.0, 5.0]).tolist()))
    ((4, 50, 4, 1), 2)
    """

    num_components: int = static()

    def __init__(
        self,
        num_components: int,
        repulsion: Any = 1.0,
        *,
        concentration: Any = 1 / 3,
        mean_loc: Any = 0.0,
        mean_variance: Any = 1.0,
        variance_shape: Any = 2.0,
        variance_scale: Any = 1.0,
    ) -> None:
        self.num_components = as_count(num_components, "num_components", 1, _MAX_COMPONENTS)
        self.repulsion = _scalar(repulsion, "repulsion", zero=True)
        self.concentration = _scalar(concentration, "concentration")
        self.mean_loc = as_finite(mean_loc, "mean_loc")
        self.mean_variance = _scalar(mean_variance, "mean_variance")
        self.variance_shape = _scalar(variance_shape, "variance_shape")
        self.variance_scale = _scalar(variance_scale, "variance_scale")

    def fit(
        self,
        key: Array,
        data: Any,
        *,
        num_chains: int = 4,
        num_draws: int = 500,
        burn_in: int = 5000,
        thin: int = 10,
        progress: bool | None = None,
        mesh: Mesh | None = None,
    ) -> MixtureFit:
        """Sample the posterior of ``data``, ``(n,)`` or ``(n, d)``, and relabel the draws.

        The keywords are those of ``run_chains``. The sweeps are compiled; relabelling runs on
        the host, so this method cannot itself be traced.
        """
        key, table = as_key(key), as_table(data, "data")
        if is_traced((key, self)):
            raise ValueError(
                "RepulsiveMixture.fit relabels on the host. Call it outside jit and vmap."
            )
        if len(table) < 2:
            raise ValueError(f"data has {len(table)} rows, and standardising it takes at least 2.")
        centre, spread, names = table.mean(0), table.std(0), column_names(data)
        constant = np.flatnonzero(spread <= rounding(data, table))
        if len(constant):
            label = names[constant[0]] if names else constant[0]
            raise ValueError(f"data column {label} is constant, so it has no density. Drop it.")
        standard = (table - centre) / spread
        chain, count = (
            self._chain(as_float(standard, "data")),
            as_count(num_chains, "num_chains", 1),
        )
        _, draws, info = run(
            key, chain, None, count, num_draws, burn_in, thin, progress, as_mesh(mesh)
        )

        flat = jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[2:]), (draws, info.counts))
        if not all(np.isfinite(a).all() for a in flat[0]):
            raise ValueError(
                "The sampler broke down: the means' similarity matrix is singular within rounding. "
                f"Lower repulsion or num_components{precision_hint()}."
            )
        orders = stephens(flat[0], standard)
        rows = np.arange(len(orders))[:, None]
        orders = orders[:, np.argsort(-flat[1][rows, orders].mean(0), kind="stable")]
        draws, counts = jax.tree.map(
            lambda a: jnp.asarray(a[rows, orders].reshape(count, -1, *a.shape[1:])), flat
        )
        fit = MixtureFit._of(draws, counts, centre, spread, names)
        shares = np.asarray(counts) / len(table)
        warn_if_unmixed(np.stack([entr(shares).sum(-1), (shares**2).sum(-1)], axis=-1))
        self._warn_of_prior(standard, draws)
        return fit

    def _warn_of_prior(self, data: np.ndarray, draws: Components) -> None:
        """Say if ``variance_scale``, and not its rows, sets the width of a large component."""
        some = data[:: max(len(data) // _JUDGED_ROWS, 1)]
        labels = _likeliest(draws, some)
        for label in np.unique(labels):
            rows = some[labels == label]
            share, variance = len(rows) / len(some), rows.var(0).min()
            scale = float(self.variance_scale)
            inflated = 2 * scale > _INFLATION * share * len(data) * variance
            squeezed = share >= 0.5 and scale > _SQUEEZE * variance
            if len(rows) >= _LEAST_ROWS and share >= _LEAST_SHARE and (inflated or squeezed):
                warn(
                    f"The prior outweighs the data: variance_scale={scale:g} is in units of the "
                    f"whole data's variance, and component {label}'s rows have only {variance:.2g} "
                    "of that. Components come out too wide, and may merge. Lower variance_scale "
                    "toward that figure, and repulsion with it, or drop outliers."
                )
                return

    def _chain(self, data: Array) -> MixtureChain:
        dim = data.shape[1]
        if self.mean_loc.shape not in ((), (dim,)):
            raise ValueError(
                f"mean_loc must be a scalar or have shape ({dim},), got {self.mean_loc.shape}."
            )
        prior = quality.Gaussian(
            jnp.broadcast_to(self.mean_loc, (dim,)), jnp.sqrt(2 * self.mean_variance)
        )
        kernel = Kernel(prior, similarity.Gaussian(1.0))
        # Set after the kernel's checks, which would refuse so narrow a scale.
        scale = jnp.maximum(jnp.sqrt(self.repulsion / 2), _INDEPENDENT)
        kernel = replace(kernel, similarity=replace(kernel.similarity, scale=scale))
        means = Sweep(kernel, None, self.num_components, "resample")
        freedom = 2 * self.variance_shape + dim - 1
        return MixtureChain(means, self.concentration, freedom, 2 * self.variance_scale, data)


def _likeliest(draws: Components, data: np.ndarray) -> np.ndarray:
    """Each row's component in the last draw of the first chain. NumPy compiles nothing."""
    log_weights, means, roots, log_dets = (np.asarray(a, float)[0, -1] for a in draws)
    white = (data[None] - means[:, None]) @ roots
    return ((log_weights + log_dets)[:, None] - (white**2).sum(-1) / 2).argmax(0)


def _scalar(value: Any, name: str, zero: bool = False) -> Array:
    message = f"{name} must be a {'non-negative' if zero else 'positive'} scalar, got {{}}."
    return require(
        as_finite(value, name), lambda v, xp: (v >= 0 if zero else v > 0) & (v.ndim == 0), message
    )
