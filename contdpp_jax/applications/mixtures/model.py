"""The repulsive Gaussian mixture model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.applications.mixtures import fit_warnings, scales
from contdpp_jax.applications.mixtures.fixed import MixtureChain
from contdpp_jax.applications.mixtures.gaussians import Prior, Wishart
from contdpp_jax.applications.mixtures.learning import LearningChain
from contdpp_jax.applications.mixtures.relabelling import relabelled
from contdpp_jax.applications.mixtures.repulsion import Repulsion
from contdpp_jax.applications.mixtures.result import MixtureFit
from contdpp_jax.execution.chains import Schedule, run_steps
from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_COMPONENTS
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_float,
    as_key,
    float_type,
    is_traced,
    require,
    round_up,
)
from contdpp_jax.numerics.devices import has_float64
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.units import Units
from contdpp_jax.reading.tables import as_table, rounding

_LEARN = "learn"
_PADDED = 256, 4096  # Rows are padded to at least the first. Beyond the second, compiling is cheap.


class RepulsiveMixture(Module):
    """A Bayesian mixture of Gaussians whose means have a DPP prior.

    With no arguments it learns the number of components, their scale and the repulsion. Given
    ``num_components``, the other defaults are those of Affandi, Fox and Taskar. The priors apply to
    data standardised column by column; results are in the data's units.

    Args:
        num_components: K, or None to learn it. Components that are not needed empty out.
        repulsion: γ0² in the similarity exp(-|μ - μ'|² / γ0²), or ``"learn"``. 0 makes the means
            independent. Given K, it is 1.
        concentration: The weights are Dirichlet(concentration, ...). It is 1, or given K, 1/3.
        mean_loc: Without repulsion each mean is N(mean_loc, mean_variance · I). It is the middle of
            each column's range, or given K, 0.
        mean_variance: It is the square of half each column's range, or given K, 1.
        variance_shape: Each variance is inverse gamma(a, b), with this a. In d dimensions a
            covariance is inverse Wishart(2a + d - 1, 2b · I), which has those marginals.
        variance_scale: b, or ``"learn"`` for a whole matrix in place of b · I. Given K, it is 1.
        max_components: The cap on a learned number of components. A warning says if it binds.

    >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
    >>> fit = cd.RepulsiveMixture().fit(jax.random.key(0), data, num_draws=50, burn_in=500)
    >>> np.bincount(fit.clustering(data))
    array([50, 50])
    """

    _holds_functions = True  # For the string "learn".

    num_components: int | None = static()
    max_components: int = static()

    def __init__(
        self,
        num_components: int | None = None,
        repulsion: Any = None,
        *,
        concentration: Any = None,
        mean_loc: Any = None,
        mean_variance: Any = None,
        variance_shape: Any = 2.0,
        variance_scale: Any = None,
        max_components: int = 32,
    ) -> None:
        def usual(value: Any, paper: float, learned: Any) -> Any:
            return value if value is not None else learned if num_components is None else paper

        if num_components is not None:
            num_components = as_count(num_components, "num_components", 1, MAX_COMPONENTS)
        self.num_components = num_components
        self.max_components = as_count(max_components, "max_components", 1, MAX_COMPONENTS)
        self.repulsion = _learnable(usual(repulsion, 1.0, _LEARN), "repulsion", zero=True)
        self.concentration = _scalar(usual(concentration, 1 / 3, 1.0), "concentration")
        loc, variance = usual(mean_loc, 0.0, None), usual(mean_variance, 1.0, None)
        self.mean_loc: Any = None if loc is None else as_finite(loc, "mean_loc")
        self.mean_variance: Any = None if variance is None else _scalar(variance, "mean_variance")
        self.variance_shape = _scalar(variance_shape, "variance_shape")
        self.variance_scale = _learnable(usual(variance_scale, 1.0, _LEARN), "variance_scale")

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
        batch_size: int | None = None,
    ) -> MixtureFit:
        """Sample the posterior of ``data``, ``(n,)`` or ``(n, d)``, and relabel the draws.

        The keywords are those of ``run_chains``. The sweeps are compiled; relabelling runs on
        the host, so this method cannot itself be traced.
        """
        key, (table, header) = as_key(key), as_table(data, "data")
        if is_traced((key, self)):
            raise ValueError(
                "RepulsiveMixture.fit relabels on the host. Call it outside jit and vmap."
            )
        if len(table) < 2:
            raise ValueError(f"data has {len(table)} rows, and standardising it takes at least 2.")
        table = table[np.lexsort(table.T)]  # So that the order of the rows changes no draw.
        units, names = Units(table.mean(0), table.std(0)), header.names
        constant = np.flatnonzero(units.unit <= rounding(data, table))
        if len(constant):
            label = names[constant[0]] if names else constant[0]
            raise ValueError(f"data column {label} is constant, so it has no density. Drop it.")
        standard = units.standard(table)
        if self.mean_loc is not None and self.mean_loc.shape not in ((), table.shape[1:]):
            raise ValueError(
                f"mean_loc must have shape () or {table.shape[1:]}, got {self.mean_loc.shape}."
            )
        count = as_count(num_chains, "num_chains", 1)
        schedule = Schedule.of(num_draws, burn_in, thin)
        options = Options.of(mesh, progress, batch_size)
        is_sized, scale = self.num_components is not None, _given(self.variance_scale)
        draws, counts, hyper = self._sampled(key, standard, count, schedule, options)
        fit_warnings.warn_of_chains(counts, is_sized)
        if not is_sized:
            fit_warnings.warn_of_cap(draws, self.max_components)
        if scale is not None:
            fit_warnings.warn_of_prior(standard, draws, scale)
        return MixtureFit._of(draws, counts, hyper, units, header, is_sized)

    def _sampled(
        self, key: Array, data: np.ndarray, count: int, schedule: Schedule, options: Options
    ) -> tuple[Any, Any, Any]:
        """Relabelled NumPy draws, their counts, and their repulsions and variance scales.

        Float64 is used where float32 cannot resolve the means' similarity, and for any learning:
        a learned scale may be far below the data's range.
        """
        given = self.num_components, _given(self.variance_scale), _given(self.repulsion)
        learns, is_wide = None in given, float_type() == np.float64
        can_widen = is_wide or has_float64()
        for wide in sorted({can_widen if learns else is_wide, can_widen}):
            with jax.enable_x64(wide):
                chain = self._learner(data) if learns else self._chain(as_float(data, "data"))
                kept = run_steps(chain, key, count, None, schedule, options)[1:]
                kept, info = jax.tree.map(np.asarray, kept)
                draws, hyper = chain.parts(kept)
                if all(np.isfinite(a[~np.isneginf(draws.log_weights)]).all() for a in draws):
                    return *relabelled(draws, info.counts, data), hyper
        raise ValueError(
            "The sampler broke down: a covariance, or the means' similarity matrix, is singular "
            "within rounding. Drop columns that others determine, or lower repulsion or "
            "num_components."
        )

    def _chain(self, data: Array) -> MixtureChain:
        prior, dim = jax.tree.map(lambda a: jnp.asarray(a, data.dtype), self), data.shape[1]
        means = jnp.broadcast_to(prior.mean_loc, (dim,)), prior.mean_variance, prior.repulsion
        covariances = 2 * prior.variance_shape + dim - 1, 2 * prior.variance_scale
        size = self.num_components or 1
        return MixtureChain(data, *means, prior.concentration, *covariances, size)

    def _learner(self, data: np.ndarray) -> LearningChain:
        dim, low, high = data.shape[1], data.min(0), data.max(0)
        loc, variances = (
            ranged if given is None else np.broadcast_to(np.asarray(given, float), dim)
            for given, ranged in (
                (self.mean_loc, (low + high) / 2),
                (self.mean_variance, ((high - low) / 2) ** 2),
            )
        )
        freedom, size = 2 * float(self.variance_shape) + dim - 1, self.num_components
        scale = _given(self.variance_scale)
        rate = freedom * scales.first_variances(data) if scale is None else np.full(dim, 2 * scale)
        parts = (
            Prior(loc, variances, Wishart(freedom, np.diag(rate)), scales.rounding_variance(data)),  # type: ignore[arg-type]
            scales.rate_prior(data) if scale is None else None,
            Repulsion.of(_given(self.repulsion), variances, size or 1, size or self.max_components),
            float(self.concentration),
        )
        parts = jax.device_put(jax.tree.map(lambda a: np.asarray(a, float_type()), parts))
        rows = np.arange(max(round_up(min(len(data), _PADDED[1]), _PADDED[0]), len(data)))
        padded = as_float(data[rows % len(data)].T, "data"), jnp.asarray(rows < len(data))
        fields: Any = *padded, *parts, size or self.max_components, size is not None
        return LearningChain(*fields)


def _given(value: Any) -> float | None:
    return None if isinstance(value, str) else float(value)


def _learnable(value: Any, name: str, zero: bool = False) -> Any:
    if isinstance(value, str) and value != _LEARN:
        raise ValueError(f"{name} must be a number or {_LEARN!r}, got {value!r}.")
    return value if isinstance(value, str) else _scalar(value, name, zero)


def _scalar(value: Any, name: str, zero: bool = False) -> Array:
    message = f"{name} must be a {'non-negative' if zero else 'positive'} scalar, got {{}}."
    return require(
        as_finite(value, name), lambda v, xp: (v >= 0 if zero else v > 0) & (v.ndim == 0), message
    )
