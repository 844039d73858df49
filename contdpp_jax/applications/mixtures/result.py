"""The posterior of a repulsive mixture."""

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
from contdpp_jax.numerics.checks import as_finite, as_float, float_type, is_traced
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.text import align, to_precision
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.numerics.units import Units, in_data_precision, is_far
from contdpp_jax.reading.tables import Header, as_table, read

# In standard deviations of the data. Float32 can still square the first.
_DECIDED = 1e9  # So far out, the widest component along the ray has all the membership.
_VANISHED = 1e30  # So far out, the log density is below any float32.
_SHOWN = 0.1  # With a learned size, the summary leaves out components occupied less often.


class MixtureFit(Module):
    """Relabelled draws in the data's units, with the largest component first.

    ``weights`` and ``counts`` (rows assigned) are ``(chains, draws, K)``, ``means`` are
    ``(chains, draws, K, d)`` and ``covariances`` are ``(chains, draws, K, d, d)``. Where float32
    would blur those two, as it would timestamps, they are float64 NumPy. If the size was learned,
    K is the largest seen. A draw that lacks a component gives it weight 0, and the mean and
    covariance of another draw that has it.

    ``repulsion`` is ``(chains, draws)``, and ``variance_scale`` ``(chains, draws, d, d)``. Like the
    model's, they are of the standardised data. Methods that take rows ``x`` average over the draws
    one at a time, in memory linear in the rows.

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
    _is_sized: bool = static()

    @staticmethod
    def _of(
        draws: Components,
        counts: np.ndarray,
        hyperparameters: tuple[np.ndarray, np.ndarray],
        units: Units,
        header: Header,
        is_sized: bool,
    ) -> "MixtureFit":
        factors = np.linalg.inv(np.asarray(draws.roots, float)) * units.unit
        covariances = np.swapaxes(factors, -1, -2) @ factors
        narrowest = np.sqrt(np.diagonal(covariances, 0, -1, -2)).min((0, 1, 2))
        means = in_data_precision(units.restored(draws.means), narrowest)
        covariances = in_data_precision(covariances)
        weights, repulsion, scale = (
            jnp.asarray(a.astype(float_type()))
            for a in (np.exp(draws.log_weights), *hyperparameters)
        )
        if not is_far(draws.means, 1 / np.abs(draws.roots).max((-1, -2))[..., None]):
            draws = jax.tree.map(lambda a: jnp.asarray(a.astype(float_type())), draws)
        public = weights, means, covariances, jnp.asarray(counts), repulsion, scale
        fields: Any = *public, draws, units, header, is_sized
        return MixtureFit(*fields)

    def entropy(self) -> Array:
        """-Σ f log f of the fractions f of rows in each component, for each draw."""
        counts = self.counts.astype(self.weights.dtype)
        return entr(counts / counts.sum(-1, keepdims=True)).sum(-1)

    def num_occupied(self) -> Array:
        """How many components hold a row, for each draw."""
        return (self.counts > 0).sum(-1)

    def num_clusters_posterior(self) -> dict[int, float]:
        """The posterior probability of each value of ``num_occupied``."""
        sizes, tallies = np.unique((np.asarray(self.counts) > 0).sum(-1), return_counts=True)
        return dict(zip(sizes.tolist(), (tallies / tallies.sum()).tolist(), strict=True))

    def log_density(self, x: Any) -> Array:
        """The log posterior predictive density of each row of ``x``."""
        log_unit = (jnp if is_traced(self._units.unit) else np).log(self._units.unit).sum()
        return self._averaged(x, _VANISHED)[0] - as_float(log_unit, "spread")

    def membership(self, x: Any) -> Array:
        """The posterior probability that each row of ``x`` is of each component, ``(n, K)``."""
        return self._averaged(x, _DECIDED)[1]

    def predict(self, x: Any) -> Array:
        """The most probable component of each row of ``x``."""
        return self.membership(x).argmax(1)

    def clustering(self, x: Any) -> Array:
        """One partition of the rows of ``x``, such as the data, that does not depend on labels.

        It is near the draws' partitions in variation of information. Clusters are numbered from 0
        by falling size, which need not be the order of the components.
        """
        if is_traced((x, self)):
            raise ValueError("clustering searches on the host. Under jit or vmap use predict.")
        with self._precision_context(x):
            rows = np.asarray(self._standardise(x, _DECIDED))
            labels = clustering(_flat(self._standard), rows) if len(rows) else np.zeros(0)
        return jnp.asarray(labels.astype(np.int32))

    def to_dict(self) -> dict[str, dict[str, np.ndarray]]:
        """For ``arviz.from_dict(d)``, or ``arviz.from_dict(**d)`` before ArviZ 1.0.

        Judge convergence by ``entropy`` and ``num_occupied``, which ignore the labels.
        """
        names = "weights", "means", "covariances", "counts", "repulsion", "variance_scale"
        posterior = {name: getattr(self, name) for name in names}
        posterior |= {"entropy": self.entropy(), "num_occupied": self.num_occupied()}
        return {"posterior": jax.tree.map(np.asarray, posterior)}

    def diagnostics(self) -> dict[str, dict[str, float]]:
        """Split ``"rhat"`` and effective size ``"ess"`` of some statistics that ignore labels.

        They are the entropy, the number occupied, and the mixture's log density one standard
        deviation below the data's mean, at it, and one above.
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
        """A table of the components' posterior means, and a verdict on convergence."""
        chains, draws, count = self.counts.shape
        names = self._header.names or [f"x{i}" for i in range(len(self._units.origin))]
        weights, held = np.asarray(self.weights), np.asarray(self.counts)
        variances = np.diagonal(np.asarray(self.covariances, float), 0, -1, -2)
        # With a learned size, a label stands for its rows: a draw where it has none says nothing.
        say = (np.ones(held.shape) if self._is_sized else held + 1e-12)[..., None]
        means, spreads = (
            (say * a).sum((0, 1)) / say.sum((0, 1))
            for a in (np.asarray(self.means, float), np.sqrt(variances))
        )
        occupied = (held > 0).mean((0, 1))
        rows = [["", "weight", "occupied", *(f"{name}: mean (sd)" for name in names)]]
        for j in np.flatnonzero(self._is_sized | (occupied >= _SHOWN)):
            cells = (
                f"{to_precision(m, s / 10)} ({s:.3g})"
                for m, s in zip(means[j], spreads[j], strict=True)
            )
            rows.append(
                [
                    str(j),
                    f"{weights[..., j].mean():.3f} ± {weights[..., j].std():.3f}",
                    f"{occupied[j]:.0%}",
                    *cells,
                ]
            )
        lines = [f"{int(self.counts[0, 0].sum())} rows, {chains} chains of {draws} draws"]
        lines += align(rows)
        sizes = f"occupied {self.num_occupied().mean():.1f} of {count}"
        if not self._is_sized:
            chances = self.num_clusters_posterior().items()
            sizes = "clusters: " + ", ".join(f"{k} ({p:.0%})" for k, p in chances if p >= 0.01)
        lines.append(f"entropy {self.entropy().mean():.2f}, {sizes}")
        if draws >= 4:
            checks = self.diagnostics().values()
            rhat, ess = max(c["rhat"] for c in checks), min(c["ess"] for c in checks)
            verdict = "" if rhat < 1.05 else ": the chains disagree, so run them longer"
            lines.append(f"largest R-hat {rhat:.3f}, least effective size {ess:.0f}{verdict}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.summary()

    def _precision_context(self, x: Any) -> Any:
        """A context with float64, if the draws were kept in it and nothing is traced."""
        is_wide = self._standard.means.dtype == np.float64 and not is_traced((x, self))
        return jax.enable_x64(is_wide or float_type() == np.float64)

    def _averaged(self, x: Any, limit: float) -> tuple[Array, Array]:
        dtype = float_type()
        with self._precision_context(x):
            log_density, membership = _averages(self._standard, self._standardise(x, limit))
            return log_density.astype(dtype), membership.astype(dtype)

    def _standardise(self, x: Any, limit: float) -> Array:
        """Rows in the fit's own units. One further out than ``limit`` is drawn in along its ray."""
        dim, x = len(self._units.origin), read(x, "x", self._header)[0]
        if is_traced((x, self)):
            rows = as_finite(x, "x")
            rows = rows[:, None] if rows.ndim == 1 else rows
            if rows.shape[1:] != (dim,):
                raise ValueError(f"x must have shape (n, {dim}), got {rows.shape}.")
            return _drawn_in(self._units.standard(rows), limit, jnp)
        rows = self._units.standard(as_table(x, "x", columns=dim)[0])
        return as_float(_drawn_in(rows, limit, np), "x")


def _drawn_in(rows: Any, limit: float, xp: Any) -> Any:
    limit = limit if float_type() == np.float32 else limit**4
    return rows / xp.maximum(xp.abs(rows).max(1, keepdims=True) / limit, 1)


def _flat(draws: Components) -> Components:
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), draws)


@compiled()
def _averages(draws: Components, x: Array) -> tuple[Array, Array]:
    def add(totals: tuple[Array, Array], draw: Components) -> tuple[tuple[Array, Array], None]:
        log_joint = draw.log_joint(x)
        log_density = jax.nn.logsumexp(log_joint, axis=0)
        return (
            jnp.logaddexp(totals[0], log_density),
            totals[1] + jax.nn.softmax(log_joint, axis=0),
        ), None

    draws = _flat(draws)
    count, components = draws.log_weights.shape
    start = (jnp.full(len(x), -jnp.inf, x.dtype), jnp.zeros((components, len(x)), x.dtype))
    log_density, membership = lax.scan(add, start, draws)[0]
    return log_density - math.log(count), membership.T / count


@compiled()
def _diagnose(fit: MixtureFit) -> tuple[Array, Array]:
    chains, draws = fit.counts.shape[:2]
    probes = jnp.outer(jnp.array([-1.0, 0.0, 1.0]), jnp.ones(len(fit._units.origin)))
    density = jax.vmap(lambda d: jax.nn.logsumexp(d.log_joint(probes), axis=0))(
        _flat(fit._standard)
    )
    series = jnp.stack(
        [
            fit.entropy(),
            fit.num_occupied().astype(density.dtype),
            *density.T.reshape(3, chains, draws),
        ]
    )
    return jax.vmap(rank_rhat)(series), jax.vmap(bulk_ess)(series)


def table_for(fit: MixtureFit, data: Any) -> np.ndarray:
    """``data`` as float64 rows, with the columns and the unit of time that ``fit`` has."""
    return as_table(data, "data", fit._header, fit.means.shape[-1])[0]
