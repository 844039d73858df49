"""What the library assumes of a device: the accuracy of its solvers, and the cost of its loops.

Each function compiles and checks its work. It returns a verdict, and a function that times the
work and gives the figures as a sentence.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.distance import cdist

from benchmarks.common import duration, steady
from benchmarks.device import answers
from benchmarks.device.jobs import Verdict
from contdpp_jax.numerics.linalg import eigh_with_noise, safe_eigh, svd_with_noise, thin_svd
from contdpp_jax.plumbing.transforms import precise

Measure = tuple[Verdict, Callable[[], str]]


def _solver(solve: Callable, exact: Callable, matrices: list[np.ndarray]) -> Measure:
    """Compare with float64 LAPACK's descending values, in units of ε times the largest.

    ``solve`` gives the solver's own values, those that the library makes of them, and its measure
    of their noise. The errors that count are in the small values, since they decide which are kept.
    """
    margin = 4  # The library keeps a value that is this many times the noise.
    solve = jax.jit(precise(solve))
    arrays = [jnp.asarray(matrix) for matrix in matrices]

    def errors(array: Array) -> np.ndarray:
        *values, noise = jax.device_get(solve(array))
        right = exact(np.asarray(array, float))
        gaps = np.abs(values - right)[:, right < 1e-3 * right[0]].max(1)
        return np.append(gaps, noise) / (np.finfo(noise.dtype).eps * right[0])

    own, ours, noise = np.transpose([errors(array) for array in arrays])

    def report() -> str:
        times = [steady(lambda array=array: solve(array), 3)[0] for array in arrays]
        return (
            f"with {_listed(map(len, arrays))} rows, the solver is off by {_listed(own.round(1))} "
            f"ε and the library by {_listed(ours.round(1))}; it measures a noise of "
            f"{_listed(noise.round(1))}, and takes {_listed(map(duration, times))}"
        )

    worst = (ours / noise).max()
    return Verdict(bool(worst < margin), f"{worst:.1f} × its noise"), report


def _listed(items: Iterable[object]) -> str:
    return " / ".join(map(str, items))


def eigh() -> Measure:
    """A Matérn on the nodes of an interval. A GPU may have another solver for up to 32 rows."""

    def solve(matrix: Array) -> tuple[Array, ...]:
        values, _, noise = eigh_with_noise(matrix)
        return safe_eigh(matrix)[0][::-1], values, noise

    matrices = [answers.box(0, 1, n, dim=1).matrix(answers.matern(0.3)) for n in (32, 256, 1024)]
    return _solver(solve, lambda matrix: np.linalg.eigvalsh(matrix)[::-1], matrices)


def svd() -> Measure:
    """A table of Gaussian bumps, which is a square root of a Gaussian similarity's matrix."""

    def solve(matrix: Array) -> tuple[Array, ...]:
        _, singular, _, noise = svd_with_noise(matrix)
        return thin_svd(matrix)[1], singular, noise

    def table(count: int) -> np.ndarray:
        nodes, weights = answers.box(0, 1, count, dim=1)
        centres = np.linspace(-0.5, 1.5, count)[:, None]
        return np.sqrt(weights)[:, None] * answers.gaussian(0.1)(cdist(nodes, centres))

    matrices = [table(count) for count in (32, 256, 1024)]
    return _solver(solve, lambda matrix: np.linalg.svd(matrix, compute_uv=False), matrices)


def loops() -> Measure:
    """The cost of a turn of a loop, of a launch in it, of a wait for its test, and of a branch."""
    turns, extra = 2000, 16

    def body(x: Array, launches: int = 1) -> Array:
        for _ in range(launches):
            x = lax.optimization_barrier(x[::-1] + 1)
        return x

    def counted(step: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: lax.fori_loop(0, turns, lambda _, x: step(x), x)

    programs = {
        "plain": counted(body),
        "long": counted(lambda x: body(x, 1 + extra)),
        "waiting": lambda x: lax.while_loop(lambda x: x[0] < turns, body, x),
        "branching": counted(lambda x: lax.cond(x[0] >= 0, body, jnp.sin, x)),
    }
    programs, start = jax.tree.map(jax.jit, programs), jnp.zeros(1024)
    counts = {name: int(program(start)[0]) for name, program in programs.items()}
    is_right = counts == dict.fromkeys(programs, turns) | {"long": (1 + extra) * turns}

    def report() -> str:
        took = {name: steady(lambda f=f: f(start))[0] / turns for name, f in programs.items()}
        more = {name: max(time - took["plain"], 0) for name, time in took.items()}
        return (
            f"a turn takes {duration(took['plain'])}; a launch adds "
            f"{duration(more['long'] / extra)}, a wait {duration(more['waiting'])} and a branch "
            f"{duration(more['branching'])}"
        )

    return Verdict(is_right, "every turn ran" if is_right else f"counted {counts}"), report


ASSUMPTIONS: dict[str, Callable[[], Measure]] = {"eigh": eigh, "svd": svd, "loops": loops}
