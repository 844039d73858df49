"""The result of fitting a stationary model to point patterns."""

from collections.abc import Callable

from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.text import align, to_precision
from contdpp_jax.spatial.process import Process


class Fit(Module):
    """A fitted point process model, as ``spatial.fit`` returns it.

    Attributes:
        parameters: The maximum likelihood estimates and the fixed values, by name. ``intensity`` is
            in points per unit area, where all covariates are 0. ``alpha`` is in the window's unit
            of length, and a shape parameter is dimensionless. Each coefficient β is under its
            covariate's name, and is the change in log intensity per unit of that covariate.
        log_likelihood: The maximised log-likelihood, summed over the patterns. It is with respect
            to Lebesgue measure, so it depends on the unit of length. On this scale a Poisson fit to
            n points in an area A has n log(n / A) - n.
        aic: Akaike's information criterion: twice the number of estimated parameters, less twice
            ``log_likelihood``.
        process: The fitted ``Process``. With covariates it has the same intensity function, written
            about their means over the window. So its trend is near 1, and its model's intensity is
            not that of ``parameters``.
        converged: Whether the search ended at a maximum.

    Examples:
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
        """The 95% profile likelihood confidence intervals, as ``(low, high)`` by name.

        They are in the units of ``parameters``, and are computed when they are first read. Both
        ends of a fixed parameter's interval are its value. A shape parameter's may stop at an end
        of the range that ``fit`` searches. An end that could not be found is NaN.
        """
        return dict(self._profile())

    def summary(self) -> str:
        """Describe the fit, computing ``intervals`` if they have not been read yet.

        Returns:
            Text to print: a table of the estimates and their 95% confidence intervals, the
            log-likelihood, the AIC, and the gain over a Poisson process. Notes follow on anything
            to beware of, such as no evidence of repulsion or an estimate on the existence limit.
        """
        rows = [["", "estimate", "2.5%", "97.5%"]]
        for name, (low, high) in self.intervals.items():
            cells = [to_precision(x, high - low) for x in (self.parameters[name], low, high)]
            rows.append([name, cells[0], "fixed", ""] if name in self._fixed else [name, *cells])
        score = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        return "\n".join([self._heading, *map(str.rstrip, align(rows)), score, *self._notes])
