"""The repulsive Gaussian mixture model.

``RepulsiveMixture.fit`` standardises the data, runs one of two samplers, matches the components'
labels across the draws, and gives a ``MixtureFit``. The sampler is ``MixtureChain`` if the number
of components, the variance scale and the repulsion are all given, and ``LearningChain`` otherwise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.applications.mixtures import fit_warnings, scales
from contdpp_jax.applications.mixtures.conjugate import MixtureChain
from contdpp_jax.applications.mixtures.gaussians import Prior, Wishart
from contdpp_jax.applications.mixtures.learning import LearningChain
from contdpp_jax.applications.mixtures.relabelling import relabelled
from contdpp_jax.applications.mixtures.repulsion import Repulsion
from contdpp_jax.applications.mixtures.result import MixtureFit
from contdpp_jax.execution.chains import Schedule, run_steps
from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_COMPONENTS
from contdpp_jax.plumbing.checks import (
    as_count,
    as_finite,
    as_float,
    as_key,
    float_type,
    is_traced,
    require,
    round_up,
)
from contdpp_jax.plumbing.devices import has_float64
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.units import Units
from contdpp_jax.reading.tables import as_table, rounding

# The value of an argument that asks for that hyperparameter to be inferred from the data.
_LEARN = "learn"


class RepulsiveMixture(Module):
    """A Bayesian mixture of Gaussians whose means have a DPP prior.

    The prior density of the means μ_j is proportional to det[exp(-|μ_i - μ_j|² / γ²)] times a
    normal density for each. The determinant vanishes as two means meet, which keeps components from
    overlapping.

    With no arguments the model learns the number of components, their scale and the repulsion.
    Given ``num_components``, the other defaults are those of Affandi, Fox and Taskar. The priors
    apply to data standardised column by column; results are in the data's units.

    Args:
        num_components: The number K of components, up to 256, or None to learn it. Components that
            are not needed end up with no rows.
        repulsion: The scalar γ², or ``"learn"``. The value 0 makes the means independent. The
            default is ``"learn"``, or 1 if K is given.
        concentration: A positive scalar c. The weights are Dirichlet(c, ..., c). The default is 1,
            or 1/3 if K is given.
        mean_loc: A scalar or ``(d,)``. Without repulsion each mean is N(mean_loc, mean_variance ·
            I). The default is the middle of each column's range, or 0 if K is given.
        mean_variance: A positive scalar, the variance in that normal law. The default is the square
            of half each column's range, or 1 if K is given.
        variance_shape: A positive scalar a. Each variance is inverse gamma(a, b). In d dimensions a
            covariance is inverse Wishart(2a + d - 1, 2b · I), which has those marginals.
        variance_scale: The positive scalar b, or ``"learn"`` to infer a whole matrix in place of b
            · I. The default is ``"learn"``, or 1 if K is given.
        max_components: The cap on a learned number of components, up to 256. ``fit`` warns if the
            draws often reach it.

    Raises:
        ValueError: If an argument is outside its range, or is a string other than ``"learn"``.

    Examples:
        >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
        >>> fit = cd.RepulsiveMixture().fit(jax.random.key(0), data, num_draws=50, burn_in=500)
        >>> np.bincount(fit.clustering(data))
        array([50, 50])
    """

    _holds_functions = True  # An attribute may be the string "learn", which is not an array.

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
        def or_default(value: Any, paper: float, learned: Any) -> Any:
            """``value``, or else the default: ``paper`` if K is given and ``learned`` if not."""
            default = learned if num_components is None else paper
            return value if value is not None else default

        if num_components is not None:
            num_components = as_count(num_components, "num_components", 1, MAX_COMPONENTS)
        self.num_components = num_components
        self.max_components = as_count(max_components, "max_components", 1, MAX_COMPONENTS)
        self.repulsion = _learnable(or_default(repulsion, 1.0, _LEARN), "repulsion", zero=True)
        self.concentration = _scalar(or_default(concentration, 1 / 3, 1.0), "concentration")
        loc = or_default(mean_loc, 0.0, None)
        variance = or_default(mean_variance, 1.0, None)
        self.mean_loc: Any = None if loc is None else as_finite(loc, "mean_loc")
        self.mean_variance: Any = None if variance is None else _scalar(variance, "mean_variance")
        self.variance_shape = _scalar(variance_shape, "variance_shape")
        self.variance_scale = _learnable(or_default(variance_scale, 1.0, _LEARN), "variance_scale")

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
        """Sample the posterior by Markov chain Monte Carlo, and match the labels of the draws.

        Each chain takes ``burn_in + num_draws * thin`` sweeps, and a sweep updates every unknown
        once. The sweeps are compiled, but labels are matched on the host, so this method cannot
        itself be traced. It warns if the chains disagree, if the cap on components binds, or if a
        given ``variance_scale`` outweighs the data.

        Args:
            key: A PRNG key.
            data: ``(n,)`` or ``(n, d)`` rows, as a list, an array or a data frame, in any units.
            num_chains: The number of independent chains.
            num_draws: The number of draws kept from each chain.
            burn_in: The number of sweeps discarded at the start of each chain.
            thin: The number of sweeps for each draw that is kept.
            progress: Whether to show a bar. By default one appears after two seconds.
            mesh: A mesh of devices, over which the chains are split.
            batch_size: The most chains that run at once. By default it suits the device. Like
                ``mesh``, it changes speed and memory, and not the draws.

        Returns:
            A ``MixtureFit``, whose arrays have the leading axes ``(num_chains, num_draws)``.

        Raises:
            ValueError: If the call is traced; if ``data`` has fewer than two rows, a constant
                column or a value that is not finite; if ``mean_loc`` does not match its columns; or
                if a covariance or the means' similarity matrix becomes singular within rounding.
        """
        key = as_key(key)
        table, header = as_table(data, "data")
        if is_traced((key, self)):
            raise ValueError(
                "RepulsiveMixture.fit relabels on the host. Call it outside jit and vmap."
            )
        if len(table) < 2:
            raise ValueError(f"data has {len(table)} rows, and standardising it takes at least 2.")
        table = table[np.lexsort(table.T)]  # So that the order of the rows changes no draw.
        units = Units(table.mean(0), table.std(0))
        names = header.names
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
        is_sized = self.num_components is not None
        scale = _given(self.variance_scale)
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
        """Run ``count`` chains on standardised ``data``, and relabel their draws.

        A chain that learns anything runs in float64 if the device has it, because a learned scale
        may be far below the data's range. Any other chain runs in the default precision, and again
        in float64 if float32 cannot resolve the means' similarity.

        Returns:
            The ``Components``, the count of rows in each, and the pair (repulsions, variance
            scales). All are NumPy, with the leading axes (chain, draw).
        """
        given = self.num_components, _given(self.variance_scale), _given(self.repulsion)
        learns = None in given
        is_x64 = float_type() == np.float64
        can_use_x64 = is_x64 or has_float64()
        starts_in_x64 = can_use_x64 if learns else is_x64
        for use_x64 in sorted({starts_in_x64, can_use_x64}):
            with jax.enable_x64(use_x64):
                chain = self._learner(data) if learns else self._chain(as_float(data, "data"))
                kept = run_steps(chain, key, count, None, schedule, options)[1:]
                kept, info = jax.tree.map(np.asarray, kept)
                draws, hyper = chain.parts(kept)
                is_present = ~np.isneginf(draws.log_weights)
                if all(np.isfinite(a[is_present]).all() for a in draws):
                    return *relabelled(draws, info.counts, data), hyper
        raise ValueError(
            "The sampler broke down: a covariance, or the means' similarity matrix, is singular "
            "within rounding. Drop columns that others determine, or lower repulsion or "
            "num_components."
        )

    def _chain(self, data: Array) -> MixtureChain:
        """The sampler of a model that learns no hyperparameter, for ``(n, d)`` rows."""
        prior = jax.tree.map(lambda a: jnp.asarray(a, data.dtype), self)
        dim = data.shape[1]
        means = jnp.broadcast_to(prior.mean_loc, (dim,)), prior.mean_variance, prior.repulsion
        covariances = 2 * prior.variance_shape + dim - 1, 2 * prior.variance_scale
        size = self.num_components or 1
        return MixtureChain(data, *means, prior.concentration, *covariances, size)

    def _learner(self, data: np.ndarray) -> LearningChain:
        """The sampler of a model that learns some hyperparameter, for ``(n, d)`` rows."""
        # Rows are padded to a round number, so that data sets of similar size share a compilation.
        least_rows = 256
        most_padded_rows = 4096  # For more rows than this, compiling is a small part of the cost.

        dim = data.shape[1]
        low, high = data.min(0), data.max(0)
        loc, variances = (
            from_range if given is None else np.broadcast_to(np.asarray(given, float), dim)
            for given, from_range in (
                (self.mean_loc, (low + high) / 2),
                (self.mean_variance, ((high - low) / 2) ** 2),
            )
        )
        freedom = 2 * float(self.variance_shape) + dim - 1
        size = self.num_components
        capacity = size or self.max_components
        scale = _given(self.variance_scale)
        rate = freedom * scales.first_variances(data) if scale is None else np.full(dim, 2 * scale)
        precision = Wishart(freedom, np.diag(rate))  # type: ignore[arg-type]
        parts = (
            Prior(loc, variances, precision, scales.rounding_variance(data)),  # type: ignore[arg-type]
            scales.rate_prior(data) if scale is None else None,
            Repulsion.of(_given(self.repulsion), variances, size or 1, capacity),
            float(self.concentration),
        )
        parts = jax.device_put(jax.tree.map(lambda a: np.asarray(a, float_type()), parts))

        round_count = round_up(min(len(data), most_padded_rows), least_rows)
        rows = np.arange(max(round_count, len(data)))
        columns = as_float(data[rows % len(data)].T, "data")
        is_row = jnp.asarray(rows < len(data))
        fields: Any = columns, is_row, *parts, capacity, size is not None
        return LearningChain(*fields)


def _given(value: Any) -> float | None:
    """A hyperparameter as a float, or None if it is to be learned."""
    return None if isinstance(value, str) else float(value)


def _learnable(value: Any, name: str, zero: bool = False) -> Any:
    """Check an argument that is either ``"learn"`` or a scalar that ``_scalar`` accepts."""
    if isinstance(value, str) and value != _LEARN:
        raise ValueError(f"{name} must be a number or {_LEARN!r}, got {value!r}.")
    return value if isinstance(value, str) else _scalar(value, name, zero)


def _scalar(value: Any, name: str, zero: bool = False) -> Array:
    """Check that ``value`` is a positive scalar. If ``zero`` is true, it may also be 0."""
    message = f"{name} must be a {'non-negative' if zero else 'positive'} scalar, got {{}}."
    return require(
        as_finite(value, name), lambda v, xp: (v >= 0 if zero else v > 0) & (v.ndim == 0), message
    )
