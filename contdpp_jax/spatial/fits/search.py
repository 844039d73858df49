"""Maximise a log-likelihood of a few parameters θ, and find profile likelihood intervals.

The optimiser is SciPy's SLSQP (sequential least squares programming), a quasi-Newton method for
constrained problems. It runs on the host, with gradients from JAX. Optax's L-BFGS, which
``learning/descent.py`` uses, takes no constraints, and this search needs three kinds:

- Bounds that the estimate can lie on. A very regular pattern puts alpha exactly on the existence
  limit, and a shape parameter often stops at an end of its range.
- Nonlinear inequalities. With covariates or a fixed alpha, the existence limit is not a side of the
  box of θ, but ties several parameters together. The search must move along it.
- A floor on the log-likelihood itself. Each end of a confidence interval is the most extreme value
  of one parameter among the models within ``DROP`` of the maximum.

``descent.py`` keeps its kernels valid by a change of variables and by halving steps. That can
approach a boundary but not follow it, and gives no standard errors there. Optax's projections would
enforce a box, but neither of the other two constraints.

``objective.py`` defines θ and the *natural* parameters. A *margin* is -log φ(0), for the spectral
density φ, at a location where the intensity may be largest. The model exists if no margin is
negative. ``scales`` are rough standard errors of θ, and SLSQP works in multiples of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

DROP = 1.920729410347062
"""The fall in log-likelihood at the ends of a 95% interval: half the 95% point of χ²(1)."""

# The tolerance on a margin. SLSQP's tolerance on its objective is a tenth of this.
_TOLERANCE = 1e-3
# The most runs of SLSQP for one maximum, or for one end of an interval.
_TRIES = 3
# The step of a finite difference, in scales. A scaled gradient below this also counts as zero.
_NUDGE = 0.1

# A function of θ that returns a value and its derivative.
Function = Callable[[np.ndarray], tuple[Any, Any]]


class Surface:
    """A log-likelihood as a function of θ, within a box and the existence limit.

    Args:
        likelihood: Gives the log-likelihood at a ``(p,)`` θ, and its gradient.
        reported_values: Gives the p natural parameters followed by the margins, and their Jacobian.
        box: ``(2, p)`` lower and upper bounds on θ.
        free: ``(p,)`` flags for the entries of θ that are estimated.
    """

    def __init__(
        self, likelihood: Function, reported_values: Function, box: np.ndarray, free: np.ndarray
    ) -> None:
        self._likelihood = likelihood
        self._reported_values = reported_values
        self.box = box
        self.free = free
        # Each θ that has been tried, with its log-likelihood and gradient.
        self._seen: dict[bytes, tuple[np.ndarray, float, np.ndarray]] = {}

    def value(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, from a cache if θ has been tried.

        If either is not finite, the result is -inf with a gradient of zero.
        """
        if theta.tobytes() not in self._seen:
            value, gradient = (np.asarray(a, float) for a in self._likelihood(theta))
            if not (np.isfinite(value) and np.isfinite(gradient[self.free]).all()):
                value = np.array(-np.inf)
                gradient = np.zeros_like(gradient)
            self._seen[theta.tobytes()] = theta.copy(), float(value), gradient
        return self._seen[theta.tobytes()][1:]

    def natural(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the natural parameters at θ, and their Jacobian."""
        return tuple(np.asarray(a, float)[: len(theta)] for a in self._reported_values(theta))  # type: ignore[return-value]

    def margins(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the margin at each location where the limit may bind, and their Jacobian."""
        return tuple(np.asarray(a, float)[len(theta) :] for a in self._reported_values(theta))  # type: ignore[return-value]

    def maximise(self, start: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, bool]:
        """Search from ``start``, and return the best θ and whether the search converged."""
        if not self.free.any():
            return start, True
        first_step = 0.15  # A first step may be this long in θ, or four scales if that is more.
        for _ in range(_TRIES):
            steepness = np.abs(self.value(start)[1] * scales)[self.free].max()
            # SLSQP's first step is as long as the gradient, which far from the maximum would leap
            # across the box, so the scales are shortened. A large pattern's scales are so small
            # that the step may span many of them.
            longest = max(4, first_step / scales[self.free].max())
            shorter = scales / max(steepness / longest, 1) ** 0.5
            start, done = self._solve(self._finite, start, shorter)
            if done and (steepness < 16 or self._is_stationary(start, scales)):
                return start, True
            start = start if done else self._best(lambda theta, value: value)
        return start, self._is_stationary(start, scales)

    def interval(
        self, index: int, estimate: np.ndarray, scales: np.ndarray, is_open: bool = False
    ) -> tuple[float, float]:
        """Return the 95% profile likelihood interval of the natural parameter ``index``.

        That is its range over the models whose log-likelihood is within ``DROP`` of that at
        ``estimate``. If ``is_open``, the interval is known to have no lower end, and gets -inf.
        """
        covariance = self._covariance(estimate, scales)
        level = self.value(estimate)[0] - DROP
        gradient = self.natural(estimate)[1][index]
        direction = covariance @ gradient
        standard_error = (gradient @ direction) ** 0.5
        scales = np.sqrt(np.diag(covariance)) + ~self.free
        if is_open:
            low = -np.inf
        else:
            low = self._end(index, -1 / standard_error, level, estimate, direction, scales)
        return low, self._end(index, 1 / standard_error, level, estimate, direction, scales)

    def _end(
        self,
        index: int,
        gain: float,
        level: float,
        estimate: Any,
        direction: Any,
        scales: np.ndarray,
    ) -> float:
        """Return one end of an interval, or NaN if the search does not reach it.

        Args:
            index: Which natural parameter the interval is for.
            gain: The reciprocal of its standard error, negated for the lower end.
            level: The log-likelihood on the contour that bounds the interval.
            estimate: The θ of the maximum.
            direction: The direction in θ in which a quadratic log-likelihood has the upper end.
            scales: The standard errors of θ.
        """
        contour_tolerance = 0.02  # A log-likelihood this close to ``level`` is on the contour.
        width = (2 * DROP) ** 0.5  # Half a Wald interval, in standard errors.

        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            return tuple(width * gain * a[index] for a in self.natural(theta))  # type: ignore[return-value]

        def above_contour(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = self._finite(theta)
            return np.array([value - level]), gradient[None]

        def objective_if_within(theta: np.ndarray, value: float) -> float:
            return objective(theta)[0] if value > level - contour_tolerance else -np.inf

        start = np.clip(estimate + width * gain * direction, *self.box)
        for _ in range(_TRIES):
            while self.value(start)[0] < level - 2 * DROP:
                start = (start + estimate) / 2
            end, done = self._solve(objective, start, scales, above_contour)
            best = self._best(objective_if_within)
            if done:
                furthest = objective(best)[0]
                reached = objective_if_within(end, self.value(end)[0])
                if furthest < reached + 2 * contour_tolerance:
                    return float(self.natural(end)[0][index])
            start = best
            scales = scales / 2
        # No run converged. The best θ tried will do if it is on the contour or on a bound.
        is_at_end = (
            self.value(best)[0] < level + contour_tolerance
            or np.isclose(best, self.box)[:, self.free].any()
        )
        return float(self.natural(best)[0][index]) if is_at_end else np.nan

    def _solve(
        self, objective: Function, start: np.ndarray, scales: np.ndarray, *more: Function
    ) -> tuple[np.ndarray, bool]:
        """Maximise ``objective`` by SLSQP, keeping the margins and ``more`` from going negative.

        Returns:
            The last θ, and whether SLSQP converged to a θ whose likelihood is not zero.
        """
        most_steps = 60  # SLSQP gives up after this many iterations.
        free = self.free
        scales = scales[self.free]

        def theta_of(x: np.ndarray) -> np.ndarray:
            """Convert SLSQP's variables, the free entries' moves in scales, to the whole θ."""
            theta = start.copy()
            theta[free] += scales * x
            return np.clip(theta, *self.box)

        def for_slsqp(function: Function, order: int, sign: int, x: np.ndarray) -> Any:
            """Return the signed value of ``function`` for order 0, or its derivative for 1."""
            result = sign * function(theta_of(x))[order]
            return np.ascontiguousarray(result[..., free] * scales) if order else result

        # With no covariates and a free alpha (entry 1 of θ), the box already imposes the existence
        # limit. Repeating it as a constraint would stall SLSQP.
        is_boxed = len(self.margins(start)[0]) == 1 and free[1]
        found = optimize.minimize(
            functools.partial(for_slsqp, objective, 0, -1),
            np.zeros(free.sum()),
            jac=functools.partial(for_slsqp, objective, 1, -1),
            method="SLSQP",
            bounds=((self.box - start)[:, free] / scales).T,
            constraints=[
                {
                    "type": "ineq",
                    "fun": functools.partial(for_slsqp, f, 0, 1),
                    "jac": functools.partial(for_slsqp, f, 1, 1),
                }
                for f in (more if is_boxed else (self.margins, *more))
            ],
            options={"ftol": _TOLERANCE / 10, "maxiter": most_steps},
        )
        return theta_of(found.x), bool(found.success) and self.value(theta_of(found.x))[0] > -np.inf

    def _finite(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return ``value``, with -inf replaced by a finite penalty that SLSQP can handle."""
        value, gradient = self.value(theta)
        if value == -np.inf:
            penalty = -1e4  # A likelihood of zero is reported as this much below the best so far.
            best = max(v for _, v, _ in self._seen.values())
            value = penalty + np.nan_to_num(best, neginf=0)
        return value, gradient

    def _best(self, score: Callable[[np.ndarray, float], float]) -> np.ndarray:
        """Return the valid θ with the highest ``score(θ, log-likelihood)``, of all those tried."""
        tried = self._seen.values()
        valid = [(t, v) for t, v, _ in tried if self.margins(t)[0].min() > -_TOLERANCE]
        return max(valid, key=lambda item: score(*item))[0]

    def _is_stationary(self, theta: np.ndarray, scales: np.ndarray) -> bool:
        """Return whether the gradient is small, apart from what pushes against a constraint.

        This is the Karush-Kuhn-Tucker condition: the gradient must be close to a combination of the
        active constraints' outward normals, with no negative weight.
        """
        margins, jacobian = self.margins(theta)
        eye = np.eye(len(theta))
        at_low, at_high = np.isclose(theta, self.box)
        at_limit = margins < _TOLERANCE
        normals = np.vstack([-jacobian[at_limit], -eye[at_low], eye[at_high], 0 * theta])
        normals, gradient = ((a * scales)[..., self.free] for a in (normals, self.value(theta)[1]))
        unexplained = optimize.nnls(normals.T, gradient)[1]
        return bool(unexplained < _NUDGE) and self.value(theta)[0] > -np.inf

    def _covariance(self, estimate: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the ``(p, p)`` inverse of the observed information, by differences of gradients.

        In a direction where the log-likelihood is flat or convex, the standard error is capped at
        two ``scales``. The rows and columns of fixed parameters are zero.
        """
        free = np.flatnonzero(self.free)
        rows = []
        for i in free:
            can_step_down = estimate[i] - self.box[0, i] > _NUDGE * scales[i]
            step = _NUDGE * scales[i] * (-1 if can_step_down else 1)
            moved = estimate + step * np.eye(len(estimate))[i]
            change = self.value(estimate)[1] - self.value(moved)[1]
            rows.append((change * scales)[free] * scales[i] / step)
        values, vectors = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
        roots = np.zeros((len(estimate), len(free)))
        roots[free] = scales[free, None] * vectors / np.sqrt(np.maximum(values, 0.25))
        return roots @ roots.T
