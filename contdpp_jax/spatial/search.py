"""Maximising a likelihood of a few parameters, and walking its contour for intervals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

DROP = 1.920729410347062
"""Half the 95% point of χ² with one degree of freedom."""

_TOLERANCE = 1e-3  # In log-likelihood.
_ON_CONTOUR = 0.02
_MOST_STEPS, _TRIES = 60, 3
_IMPOSSIBLE = -1e4  # Below the best so far: what the optimiser is told of a likelihood of zero.
_FIRST_STEP = 0.15  # In θ. A first step may be this long, or four scales if that is more.
_NUDGE = 0.1  # Of a scale, for second derivatives.

Function = Callable[[np.ndarray], tuple[Any, Any]]


class Surface:
    """A log-likelihood over the ``free`` entries of θ, within ``box`` and the existence limit.

    ``likelihood`` gives a value and a gradient. ``readings`` gives the natural parameters and then
    some numbers that are not negative for a valid model, with their Jacobian.
    """

    def __init__(
        self, likelihood: Function, readings: Function, box: np.ndarray, free: np.ndarray
    ) -> None:
        self._likelihood, self._readings, self.box, self.free = likelihood, readings, box, free
        self._seen: dict[bytes, tuple[np.ndarray, float, np.ndarray]] = {}

    def value(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient. No θ is worked out twice."""
        if theta.tobytes() not in self._seen:
            value, slope = (np.asarray(a, float) for a in self._likelihood(theta))
            if not (np.isfinite(value) and np.isfinite(slope[self.free]).all()):
                value, slope = np.array(-np.inf), np.zeros_like(slope)
            self._seen[theta.tobytes()] = theta.copy(), float(value), slope
        return self._seen[theta.tobytes()][1:]

    def natural(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tuple(np.asarray(a, float)[: len(theta)] for a in self._readings(theta))  # type: ignore[return-value]

    def room(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far within the existence limit, at each place where it may bind."""
        return tuple(np.asarray(a, float)[len(theta) :] for a in self._readings(theta))  # type: ignore[return-value]

    def climb(self, start: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, bool]:
        """The best θ from ``start``, and whether the search converged."""
        if not self.free.any():
            return start, True
        for _ in range(_TRIES):
            steep = np.abs(self.value(start)[1] * scales)[self.free].max()
            # A first step is as long as the slope, which from afar would leap across the box.
            # A large pattern's scales are so small that it may take many of them at once.
            longest = max(4, _FIRST_STEP / scales[self.free].max())
            shorter = scales / max(steep / longest, 1) ** 0.5
            start, done = self._solve(self._finite, start, shorter)
            if done and (steep < 16 or self._is_level(start, scales)):
                return start, True
            start = start if done else self._best(lambda theta, value: value)
        return start, self._is_level(start, scales)

    def interval(
        self, index: int, top: np.ndarray, scales: np.ndarray, is_open: bool = False
    ) -> tuple[float, float]:
        """The range of one natural parameter over the models within ``DROP`` of ``top``.

        ``is_open`` says that it is known to have no lower end.
        """
        covariance = self._covariance(top, scales)
        level, slope = self.value(top)[0] - DROP, self.natural(top)[1][index]
        along = covariance @ slope
        spread, scales = (slope @ along) ** 0.5, np.sqrt(np.diag(covariance)) + ~self.free
        low = -np.inf if is_open else self._end(index, -1 / spread, level, top, along, scales)
        return low, self._end(index, 1 / spread, level, top, along, scales)

    def _end(
        self, index: int, gain: float, level: float, top: Any, along: Any, scales: np.ndarray
    ) -> float:
        """The furthest that the parameter goes in the direction of ``gain``, or NaN."""
        width = (2 * DROP) ** 0.5

        def aim(theta: np.ndarray) -> tuple[float, np.ndarray]:
            return tuple(width * gain * a[index] for a in self.natural(theta))  # type: ignore[return-value]

        def height(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slope = self._finite(theta)
            return np.array([value - level]), slope[None]

        def within(theta: np.ndarray, value: float) -> float:
            return aim(theta)[0] if value > level - _ON_CONTOUR else -np.inf

        start = np.clip(top + width * gain * along, *self.box)
        for _ in range(_TRIES):
            while self.value(start)[0] < level - 2 * DROP:
                start = (start + top) / 2
            end, done = self._solve(aim, start, scales, height)
            best = self._best(within)
            if done and aim(best)[0] < within(end, self.value(end)[0]) + 2 * _ON_CONTOUR:
                return float(self.natural(end)[0][index])
            start, scales = best, scales / 2
        is_on = (
            self.value(best)[0] < level + _ON_CONTOUR
            or np.isclose(best, self.box)[:, self.free].any()
        )
        return float(self.natural(best)[0][index]) if is_on else np.nan

    def _solve(
        self, aim: Function, start: np.ndarray, scales: np.ndarray, *more: Function
    ) -> tuple[np.ndarray, bool]:
        """Maximise ``aim`` while ``room`` and any ``more`` stay positive, by SLSQP."""
        free, scales = self.free, scales[self.free]

        def whole(x: np.ndarray) -> np.ndarray:
            theta = start.copy()
            theta[free] += scales * x
            return np.clip(theta, *self.box)

        def part(function: Function, which: int, sign: int, x: np.ndarray) -> Any:
            result = sign * function(whole(x))[which]
            return np.ascontiguousarray(result[..., free] * scales) if which else result

        # With no covariates and a free alpha the box is the limit, and a repeat of it stalls SLSQP.
        is_boxed = len(self.room(start)[0]) == 1 and free[1]
        found = optimize.minimize(
            functools.partial(part, aim, 0, -1),
            np.zeros(free.sum()),
            jac=functools.partial(part, aim, 1, -1),
            method="SLSQP",
            bounds=((self.box - start)[:, free] / scales).T,
            constraints=[
                {
                    "type": "ineq",
                    "fun": functools.partial(part, f, 0, 1),
                    "jac": functools.partial(part, f, 1, 1),
                }
                for f in (more if is_boxed else (self.room, *more))
            ],
            options={"ftol": _TOLERANCE / 10, "maxiter": _MOST_STEPS},
        )
        return whole(found.x), bool(found.success) and self.value(whole(found.x))[0] > -np.inf

    def _finite(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self.value(theta)
        if value == -np.inf:
            value = _IMPOSSIBLE + np.nan_to_num(max(v for _, v, _ in self._seen.values()), neginf=0)
        return value, slope

    def _best(self, score: Callable[[np.ndarray, float], float]) -> np.ndarray:
        """Of all the valid θ that have been tried."""
        valid = [(t, v) for t, v, _ in self._seen.values() if self.room(t)[0].min() > -_TOLERANCE]
        return max(valid, key=lambda item: score(*item))[0]

    def _is_level(self, theta: np.ndarray, scales: np.ndarray) -> bool:
        """Whether the slope is small, but for what pushes against a bound."""
        room, slopes = self.room(theta)
        eye, at = np.eye(len(theta)), np.isclose(theta, self.box)
        walls = np.vstack([-slopes[room < _TOLERANCE], -eye[at[0]], eye[at[1]], 0 * theta])
        walls, slope = ((a * scales)[..., self.free] for a in (walls, self.value(theta)[1]))
        return bool(optimize.nnls(walls.T, slope)[1] < _NUDGE) and self.value(theta)[0] > -np.inf

    def _covariance(self, top: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The inverse curvature. Where that is flat or convex, a few ``scales`` stand in."""
        free, rows = np.flatnonzero(self.free), []
        for i in free:
            step = _NUDGE * scales[i] * (-1 if top[i] - self.box[0, i] > _NUDGE * scales[i] else 1)
            moved = top + step * np.eye(len(top))[i]
            rows.append(
                ((self.value(top)[1] - self.value(moved)[1]) * scales)[free] * scales[i] / step
            )
        values, vectors = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
        roots = np.zeros((len(top), len(free)))
        roots[free] = scales[free, None] * vectors / np.sqrt(np.maximum(values, 0.25))
        return roots @ roots.T
