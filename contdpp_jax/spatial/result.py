"""What a spatial fit finds."""

from collections.abc import Callable

from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.text import align, to_precision
from contdpp_jax.spatial.process import Process


class Fit(Module):
    """The result of ``spatial.fit``.

    ``parameters`` maps names to estimates, with each β under its covariate's name. With covariates,
    ``process`` has the same intensity written about their means: its trend is near 1.

    >>> window = cd.spatial.Window.box([0, 0], [1, 1])
    >>> truth = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), window)
    >>> found = cd.spatial.fit(truth.simulate(jax.random.key(0), 1), window)
    >>> found.aic == 4 - 2 * found.log_likelihood, list(found.intervals)
    (True, ['intensity', 'alpha'])
    """

    parameters: dict[str, float]
    log_likelihood: float
    aic: float
    process: Process
    converged: bool = static()
    _profile: Callable[[], dict[str, tuple[float, float]]] = static()
    _fixed: tuple[str, ...] = static()
    _heading: str = static()
    _notes: tuple[str, ...] = static()

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals from the profile likelihood, worked out when first asked for.

        A fixed parameter's is its value twice. A shape's may end where the search does.
        """
        return dict(self._profile())

    def summary(self) -> str:
        """A table of estimates and intervals, the likelihood, and anything to beware of."""
        rows = [["", "estimate", "2.5%", "97.5%"]]
        for name, (low, high) in self.intervals.items():
            cells = [to_precision(x, high - low) for x in (self.parameters[name], low, high)]
            rows.append([name, cells[0], "fixed", ""] if name in self._fixed else [name, *cells])
        score = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        return "\n".join([self._heading, *map(str.rstrip, align(rows)), score, *self._notes])
