"""The posterior of a repulsive mixture.

A fit holds its draws twice. The public arrays are in the data's units, for the user to read. The
methods compute with the private ``_standard`` draws, which are in the units of the standardised
data.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import entr

from contdpp_jax.applications.mixtures.clustering import clustering
from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.numerics.autocorrelation import bulk_ess, rank_rhat
from contdpp_jax.plumbing.checks import array_module, as_finite, as_float, float_type, is_traced
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.text import align, to_precision
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.plumbing.units import Units, in_data_precision, is_far
from contdpp_jax.reading.tables import Header, as_table, read

# A row further out than this many standard deviations of the data is moved in along its ray before
# memberships are computed. At this distance the component that is widest along the ray already has
# all the membership, and float32 can still square the coordinates.
_MEMBERSHIP_LIMIT = 1e9


class MixtureFit(Module):
    """Posterior draws of a mixture, as ``RepulsiveMixture.fit`` returns them.

    Labels are matched across all draws, and the largest component comes first. If the number of
    components was learned, K is the largest number seen. A draw that lacks a component gives it
    weight 0, and the mean and covariance of another draw that has it.

    Methods that take rows ``x`` average over the draws one at a time, in memory linear in the rows.

    Attributes:
        weights: ``(chains, draws, K)`` weights, which sum to 1 in each draw.
        means: ``(chains, draws, K, d)`` means, in the data's units. They are float64 NumPy where
            float32 would lose their digits, as it would for timestamps.
        covariances: ``(chains, draws, K, d, d)`` covariances, in the data's units. They are float64
            NumPy if they are outside the range of float32.
        counts: ``(chains, draws, K)`` numbers of rows assigned to each component.
        repulsion: ``(chains, draws)`` values of γ², for the standardised data.
        variance_scale: ``(chains, draws, d, d)`` scales of the covariances' prior, for the
            standardised data. A given scale b appears as b · I.

    Examples:
        >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
        >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
        >>> fit.entropy().shape, fit.log_density(data).shape, fit.membership(data).shape
        ((4, 50), (100,), (100, 4))
    """

    weights: Array
    means: Array
    covariances: Array
    counts: Array
    repulsion: Array
    variance_scale: Array
    _standard: Components
    _units: Units
    _header: Header = static()
    _is_sized: bool = static()  # Whether the number of components was given, and not learned.

    @staticmethod
    def _of(
        draws: Components,
        counts: np.ndarray,
        hyperparameters: tuple[np.ndarray, np.ndarray],
        units: Units,
        header: Header,
        is_sized: bool,
    ) -> "MixtureFit":
        """Build a fit from NumPy draws for the standardised data.

        ``hyperparameters`` holds the draws of the repulsion and of the variance scale.
        """
        factors = np.linalg.inv(np.asarray(draws.roots, float)) * units.unit
        covariances = np.swapaxes(factors, -1, -2) @ factors
        narrowest = np.sqrt(np.diagonal(covariances, 0, -1, -2)).min((0, 1, 2))
        means = in_data_precision(units.restored(draws.means), narrowest)
        covariances = in_data_precision(covariances)
        weights, repulsion, scale = (
            jnp.asarray(a.astype(float_type()))
            for a in (np.exp(draws.log_weights), *hyperparameters)
        )
        # The draws keep the sampler's precision if float32 cannot resolve a component's width.
        widths = 1 / np.abs(draws.roots).max((-1, -2))[..., None]
        if not is_far(draws.means, widths):
            draws = jax.tree.map(lambda a: jnp.asarray(a.astype(float_type())), draws)
        public = weights, means, covariances, jnp.asarray(counts), repulsion, scale
        fields: Any = *public, draws, units, header, is_sized
        return MixtureFit(*fields)

    def entropy(self) -> Array:
        """The entropy -Σ f log f of the fractions f of the rows that are in each component.

        It is lower when fewer components share the rows, and it does not depend on the labels.

        Returns:
            ``(chains, draws)`` values, in nats.
        """
        counts = self.counts.astype(self.weights.dtype)
        return entr(counts / counts.sum(-1, keepdims=True)).sum(-1)

    def num_occupied(self) -> Array:
        """The number of components that hold at least one row.

        Returns:
            ``(chains, draws)`` integers.
        """
        return (self.counts > 0).sum(-1)

    def num_clusters_posterior(self) -> dict[int, float]:
        """The posterior distribution of ``num_occupied``, over all chains. It cannot be traced.

        Returns:
            A dict from each number of clusters that was seen to its share of the draws.
        """
        sizes, tallies = np.unique((np.asarray(self.counts) > 0).sum(-1), return_counts=True)
        return dict(zip(sizes.tolist(), (tallies / tallies.sum()).tolist(), strict=True))

    def log_density(self, x: Any) -> Array:
        """The log posterior predictive density: the log of the mean of the draws' densities.

        Args:
            x: ``(n, d)`` rows in the data's units, or ``(n,)`` in one dimension. Named columns are
                matched to those of the data.

        Returns:
            ``(n,)`` values, for a density per unit volume of the data's own units.

        Raises:
            ValueError: If ``x`` has the wrong columns, or a value that is not finite.
        """
        # At this many standard deviations of the data, the log density is below any float32.
        limit = 1e30
        xp = array_module(self._units.unit)
        log_unit = xp.log(self._units.unit).sum()
        return self._averaged(x, limit)[0] - as_float(log_unit, "spread")

    def membership(self, x: Any) -> Array:
        """The posterior probability that each row belongs to each component.

        Args:
            x: ``(n, d)`` rows in the data's units, as for ``log_density``.

        Returns:
            ``(n, K)`` probabilities, which sum to 1 in each row.
        """
        return self._averaged(x, _MEMBERSHIP_LIMIT)[1]

    def predict(self, x: Any) -> Array:
        """The most probable component of each row, by ``membership``.

        Args:
            x: ``(n, d)`` rows in the data's units, as for ``log_density``.

        Returns:
            ``(n,)`` integers, which index the components of ``weights`` and ``means``.
        """
        return self.membership(x).argmax(1)

    def clustering(self, x: Any) -> Array:
        """One partition of some rows, such as the data, that does not depend on the labels.

        It is close to the draws' partitions in variation of information, as in Wade and Ghahramani
        (2018).

        Args:
            x: ``(n, d)`` rows in the data's units, as for ``log_density``.

        Returns:
            ``(n,)`` integers. Clusters are numbered from 0 by falling size, which need not be the
            order of the components.

        Raises:
            ValueError: If the call is traced. Use ``predict`` under ``jit`` or ``vmap``.
        """
        if is_traced((x, self)):
            raise ValueError("clustering searches on the host. Under jit or vmap use predict.")
        with self._precision_context(x):
            rows = np.asarray(self._standardise(x, _MEMBERSHIP_LIMIT))
            labels = clustering(_flat(self._standard), rows) if len(rows) else np.zeros(0)
        return jnp.asarray(labels.astype(np.int32))

    def to_dict(self) -> dict[str, dict[str, np.ndarray]]:
        """The draws, for ``arviz.from_dict(d)``, or ``arviz.from_dict(**d)`` before ArviZ 1.0.

        Judge convergence by ``entropy`` and ``num_occupied``, which ignore the labels.

        Returns:
            ``{"posterior": arrays}``, where ``arrays`` is a dict of the six attributes, ``entropy``
            and ``num_occupied``. Each is NumPy, with the leading axes ``(chains, draws)``.
        """
        names = "weights", "means", "covariances", "counts", "repulsion", "variance_scale"
        posterior = {name: getattr(self, name) for name in names}
        posterior |= {"entropy": self.entropy(), "num_occupied": self.num_occupied()}
        return {"posterior": jax.tree.map(np.asarray, posterior)}

    def diagnostics(self) -> dict[str, dict[str, float]]:
        """Measure the chains' convergence, by five statistics that ignore the labels.

        The statistics are ``"entropy"``, ``"num_occupied"``, ``"density_below"``,
        ``"density_centre"`` and ``"density_above"``. The last three are the mixture's log density
        one standard deviation below the data's mean in every column, at the mean, and one above.

        Returns:
            A dict from each statistic's name to a dict of two floats: the split R-hat ``"rhat"``,
            which is near 1 if the chains agree, and the effective sample size ``"ess"``.

        Raises:
            ValueError: If the chains have fewer than 4 draws each.
        """
        if self.counts.shape[1] < 4:
            raise ValueError("Diagnostics need at least 4 draws in each chain. Raise num_draws.")
        names = ("entropy", "num_occupied", "density_below", "density_centre", "density_above")
        rhat, ess = _diagnose(replace(self, means=None, covariances=None))
        return {
            name: {"rhat": float(r), "ess": float(e)}
            for name, r, e in zip(names, rhat, ess, strict=True)
        }

    def summary(self) -> str:
        """Describe the components, and say whether the chains agree.

        If the number of components was learned, the table leaves out those that hold rows in under
        a tenth of the draws.

        Returns:
            Text to print. It has a line for each component, with its weight, how often it holds a
            row, and the posterior means of its mean and standard deviation in each column. The
            entropy, the number of clusters and the worst of the ``diagnostics`` follow.
        """
        # With a learned size, a component that is occupied less often than this is not shown.
        least_occupied = 0.1
        chains, draws, count = self.counts.shape
        names = self._header.names or [f"x{i}" for i in range(len(self._units.origin))]
        weights = np.asarray(self.weights)
        counts = np.asarray(self.counts)
        variances = np.diagonal(np.asarray(self.covariances, float), 0, -1, -2)
        # With a learned size, each draw of a component counts in proportion to its rows, since a
        # draw in which it has none says nothing about the cluster.
        influence = (np.ones(counts.shape) if self._is_sized else counts + 1e-12)[..., None]
        means, spreads = (
            (influence * a).sum((0, 1)) / influence.sum((0, 1))
            for a in (np.asarray(self.means, float), np.sqrt(variances))
        )
        occupied = (counts > 0).mean((0, 1))
        rows = [["", "weight", "occupied", *(f"{name}: mean (sd)" for name in names)]]
        for j in np.flatnonzero(self._is_sized | (occupied >= least_occupied)):
            cells = (
                f"{to_precision(m, s / 10)} ({s:.3g})"
                for m, s in zip(means[j], spreads[j], strict=True)
            )
            weight = f"{weights[..., j].mean():.3f} ± {weights[..., j].std():.3f}"
            rows.append([str(j), weight, f"{occupied[j]:.0%}", *cells])
        lines = [f"{int(self.counts[0, 0].sum())} rows, {chains} chains of {draws} draws"]
        lines += align(rows)
        sizes = f"occupied {self.num_occupied().mean():.1f} of {count}"
        if not self._is_sized:
            chances = self.num_clusters_posterior().items()
            sizes = "clusters: " + ", ".join(f"{k} ({p:.0%})" for k, p in chances if p >= 0.01)
        lines.append(f"entropy {self.entropy().mean():.2f}, {sizes}")
        if draws >= 4:
            checks = self.diagnostics().values()
            rhat = max(c["rhat"] for c in checks)
            ess = min(c["ess"] for c in checks)
            verdict = "" if rhat < 1.05 else ": the chains disagree, so run them longer"
            lines.append(f"largest R-hat {rhat:.3f}, least effective size {ess:.0f}{verdict}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.summary()

    def _precision_context(self, x: Any) -> Any:
        """A context that enables float64, if the draws were kept in it and nothing is traced."""
        needs_x64 = self._standard.means.dtype == np.float64 and not is_traced((x, self))
        return jax.enable_x64(needs_x64 or float_type() == np.float64)

    def _averaged(self, x: Any, limit: float) -> tuple[Array, Array]:
        """The ``(n,)`` log densities in standardised units, and the ``(n, K)`` memberships."""
        dtype = float_type()
        with self._precision_context(x):
            log_density, membership = _averages(self._standard, self._standardise(x, limit))
            return log_density.astype(dtype), membership.astype(dtype)

    def _standardise(self, x: Any, limit: float) -> Array:
        """A user's rows, standardised as the data was, and pulled in to within ``limit``."""
        dim = len(self._units.origin)
        x = read(x, "x", self._header)[0]
        if is_traced((x, self)):
            rows = as_finite(x, "x")
            rows = rows[:, None] if rows.ndim == 1 else rows
            if rows.shape[1:] != (dim,):
                raise ValueError(f"x must have shape (n, {dim}), got {rows.shape}.")
            return _drawn_in(self._units.standard(rows), limit, jnp)
        rows = self._units.standard(as_table(x, "x", columns=dim)[0])
        return as_float(_drawn_in(rows, limit, np), "x")


def _drawn_in(rows: Any, limit: float, xp: Any) -> Any:
    """Scale down each row that has a coordinate beyond ``limit``, or its 4th power in float64."""
    limit = limit if float_type() == np.float32 else limit**4
    return rows / xp.maximum(xp.abs(rows).max(1, keepdims=True) / limit, 1)


def _flat(draws: Components) -> Components:
    """Merge the axes (chain, draw) into one."""
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), draws)


@compiled()
def _averages(draws: Components, x: Array) -> tuple[Array, Array]:
    """The ``(n,)`` logs of the draws' mean density, and their ``(n, K)`` mean memberships."""

    def add(totals: tuple[Array, Array], draw: Components) -> tuple[tuple[Array, Array], None]:
        log_joint = draw.log_joint(x)
        log_density = jax.nn.logsumexp(log_joint, axis=0)
        log_total = jnp.logaddexp(totals[0], log_density)
        total_membership = totals[1] + jax.nn.softmax(log_joint, axis=0)
        return (log_total, total_membership), None

    draws = _flat(draws)
    count, components = draws.log_weights.shape
    start = (jnp.full(len(x), -jnp.inf, x.dtype), jnp.zeros((components, len(x)), x.dtype))
    log_density, membership = lax.scan(add, start, draws)[0]
    return log_density - math.log(count), membership.T / count


@compiled()
def _diagnose(fit: MixtureFit) -> tuple[Array, Array]:
    """The R-hats and the effective sizes of the five statistics of ``MixtureFit.diagnostics``."""
    chains, draws = fit.counts.shape[:2]
    probes = jnp.outer(jnp.array([-1.0, 0.0, 1.0]), jnp.ones(len(fit._units.origin)))

    def log_density_at_probes(draw: Components) -> Array:
        return jax.nn.logsumexp(draw.log_joint(probes), axis=0)

    density = jax.vmap(log_density_at_probes)(_flat(fit._standard))
    entropy = fit.entropy()
    num_occupied = fit.num_occupied().astype(density.dtype)
    series = jnp.stack([entropy, num_occupied, *density.T.reshape(3, chains, draws)])
    return jax.vmap(rank_rhat)(series), jax.vmap(bulk_ess)(series)


def table_for(fit: MixtureFit, data: Any) -> np.ndarray:
    """``data`` as float64 rows, with the columns and the unit of time that ``fit`` has."""
    return as_table(data, "data", fit._header, fit.means.shape[-1])[0]
