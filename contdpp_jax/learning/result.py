"""``Fit``, the result of ``fit``, and the tests of convergence that both maximisers share."""

from typing import NamedTuple

import numpy as np
import optax
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.leaves import named_leaves
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.text import align, to_precision
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP

NEAR = 0.01
"""A fit has converged if a Newton step would add less than this to the log-likelihood."""

FLAT = 1e-4
"""A curvature below this is flat. It means a standard error above 100, in free coordinates."""

MOST_ASSESSED = 64
"""With more parameters than this, no information matrix is formed."""

FOR_MANY = optax.adam(0.01)
"""The default optimiser for more parameters than that."""

TOO_MANY = (
    f"With over {MOST_ASSESSED} parameters there are no standard errors and no test of "
    "convergence. Compare log_likelihood on held-out patterns."
)
NOT_CONCAVE = (
    "The likelihood is flat or not concave here: a leaf is not identified, or is at a boundary."
)
UNFINISHED = "A Newton step would still gain {:.3g}. Raise max_steps, or fit again from here."


class Optimum(NamedTuple):
    """What a maximiser returns. ``message`` is empty if it converged."""

    kernel: Kernel
    value: float  # The log-likelihood.
    error: float  # The standard error of an estimated ``value``, and otherwise 0.
    standard_errors: dict[str, np.ndarray]
    steps: int
    message: str


# The first line of a summary, which says what the kernel means under each model.
_READINGS = {
    "dpp": "The kernel is L, of a DPP of random size: fit.process() is cd.DPP(fit.kernel).",
    "kdpp": "The kernel is L, of a DPP of fixed size: fit.process(k) is cd.KDPP(fit.kernel, k).",
    "marginal": "The kernel is the marginal kernel K, not L: fit.process() is "
    "cd.DPP.from_marginal(fit.kernel). cd.DPP(fit.kernel) is another process, with fewer points.",
}


class Fit(Module):
    """The result of ``fit``.

    Attributes:
        kernel: The fitted kernel. Under ``model="marginal"`` it is K and not L, so use ``process``
            to draw from it.
        log_likelihood: The scalar total log-likelihood of the patterns under that kernel.
        standard_errors: A dictionary from each trained leaf's name to its standard errors, with the
            leaf's shape and in its units. They come from the information matrix, and are NaN if
            that is not positive definite or was not formed, or if the estimate is on a boundary.
        converged: True only if the information is positive definite, the normaliser is accurate,
            and a Newton step would gain under 0.01. With an estimated normaliser, a gain within its
            noise also passes.
        num_steps: The number of updates that were taken.
        message: ``"Converged."``, or what kept the fit from converging.
        model: The ``model`` that was fitted.
        log_likelihood_error: The standard error of an estimated ``log_likelihood``, or 0.

    Examples:
        >>> [name for name in cd.Fit.__annotations__][:4]
        ['kernel', 'log_likelihood', 'standard_errors', 'converged']
    """

    kernel: Kernel
    log_likelihood: Array
    standard_errors: dict[str, Array]
    converged: bool = static()
    num_steps: int = static()
    message: str = static()
    model: str = static()
    log_likelihood_error: Array
    _common_size: int | None = static()  # The patterns' size, or None if their sizes differ.

    def process(self, k: int | None = None) -> KDPP | DPP:
        """Build the fitted process, with ``kernel`` read as L or as K, just as it was fitted.

        Args:
            k: A fixed number of points. A ``"kdpp"`` fit takes its patterns' size by default, and
                the other models have a random size by default.

        Returns:
            A ``KDPP`` if the size is fixed, and otherwise a ``DPP``.

        Raises:
            ValueError: If a ``"kdpp"`` fit had patterns of different sizes, and ``k`` is not given.
        """
        if k is None and self.model == "kdpp":
            k = self._common_size
            if k is None:
                raise ValueError("The patterns had different sizes, so process(k) needs a k.")
        if self.model == "marginal":
            process = DPP.from_marginal(self.kernel)
            return process if k is None else KDPP(process.spectrum, k)
        return DPP(self.kernel) if k is None else KDPP(self.kernel, k)

    def summary(self) -> str:
        """Describe the fit, for printing.

        Returns:
            Lines that say whether the kernel is L or K, tabulate the trained leaves with their
                standard errors, and give the log-likelihood and ``message``.
        """
        most_rows = 12  # A leaf with more entries than this gets one row, which counts them.
        leaves = named_leaves(self.kernel)
        rows = [["", "estimate", "std. error"]]
        for name, errors in self.standard_errors.items():
            values = np.asarray(leaves[name], float)
            if values.size > most_rows:
                rows.append([name, f"{values.size} values", ""])
                continue
            for index in np.ndindex(values.shape):
                error = float(np.asarray(errors)[index])
                label = f"{name}{list(index) if index else ''}"
                rows.append([label, to_precision(float(values[index]), error), f"{error:.2g}"])
        noise = f" ± {self.log_likelihood_error:.2g}" if self.log_likelihood_error else ""
        outcome = f"log-likelihood {self.log_likelihood:.3f}{noise} after {self.num_steps} steps"
        return "\n".join([_READINGS[self.model], *align(rows), outcome, self.message])
