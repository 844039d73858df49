"""What a fit finds, and how it is judged."""

from typing import NamedTuple

import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.leaves import named_leaves
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.text import align, to_precision
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP

NEAR = 0.01
"""A fit has converged within this much log-likelihood of the top of the local quadratic."""

FLAT = 1e-4
"""A curvature below this means a standard error above 100, in free units."""

NOT_CONCAVE = (
    "The likelihood is flat or not concave here: a leaf is not identified, or is at a boundary."
)
UNFINISHED = "A Newton step would still gain {:.3g}. Raise max_steps, or fit again from here."

_READINGS = {
    "dpp": "The kernel is L, of a DPP of random size: fit.process() is cd.DPP(fit.kernel).",
    "kdpp": "The kernel is L, of a DPP of fixed size: fit.process(k) is cd.KDPP(fit.kernel, k).",
    "marginal": "The kernel is the marginal kernel K, not L: fit.process() is "
    "cd.DPP.from_marginal(fit.kernel). cd.DPP(fit.kernel) is another process, with fewer points.",
}
_MOST_ROWS = 12  # A leaf with more entries than this is one row of a summary.


class Optimum(NamedTuple):
    """What a maximiser returns. ``message`` is empty if it converged."""

    kernel: Kernel
    value: float
    error: float  # Of ``value``, if that is estimated.
    standard_errors: dict[str, np.ndarray]
    steps: int
    message: str


class Fit(Module):
    """The result of ``fit``.

    ``standard_errors`` maps each trained leaf's name to errors in its own units, from the
    information; they are NaN where that is not positive definite. ``converged`` is true only if
    it is, if a Newton step would gain under 0.01 (or, with an estimated normaliser, no more than
    its noise), and if the normaliser is resolved. ``message`` says which of those failed.
    ``log_likelihood_error`` is the standard error of an estimated ``log_likelihood``, or 0.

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
    _common_size: int | None = static()  # That of every pattern, if they agree.

    def process(self, k: int | None = None) -> KDPP | DPP:
        """The fitted model, with ``kernel`` read as it was fitted. ``k`` fixes the size.

        A ``"kdpp"`` fit takes its patterns' size by default.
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
        """A table of the trained leaves, the likelihood, and which reading the kernel has."""
        leaves, rows = named_leaves(self.kernel), [["", "estimate", "std. error"]]
        for name, errors in self.standard_errors.items():
            values = np.asarray(leaves[name], float)
            if values.size > _MOST_ROWS:
                rows.append([name, f"{values.size} values", ""])
                continue
            for index in np.ndindex(values.shape):
                error = float(np.asarray(errors)[index])
                label = f"{name}{list(index) if index else ''}"
                rows.append([label, to_precision(float(values[index]), error), f"{error:.2g}"])
        noise = f" ± {self.log_likelihood_error:.2g}" if self.log_likelihood_error else ""
        status_for = f"log-likelihood {self.log_likelihood:.3f}{noise} after {self.num_steps} steps"
        return "\n".join([_READINGS[self.model], *align(rows), status_for, self.message])
