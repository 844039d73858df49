"""Finite DPPs in NumPy, by listing every subset."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import contdpp_jax as cd
from tests import models, oracles

LEVEL = 2 * stats.norm.sf(oracles.LIMIT)


def gaussian(x, y, scale):
    return np.exp(-((models.distances(x, y) / scale) ** 2) / 2)


class Ground(NamedTuple):
    """Rows with weights, under a Gaussian similarity."""

    rows: np.ndarray
    weights: np.ndarray
    scale: float = 0.5

    def kernel(self, log_amplitude=0.0):
        quality = cd.quality.Points(self.rows, self.weights)
        return cd.Kernel(quality, cd.similarity.Gaussian(self.scale), log_amplitude)

    def log_dets(self, k=None, given=None):
        """Each subset of the rows with weight, and log det L of it beside the ``given`` points."""
        given = self.rows[:0] if given is None else given
        x, live, found = np.concatenate([self.rows, given]), np.flatnonzero(self.weights), {}
        matrix, is_same = gaussian(x, x, self.scale), models.distances(x, x) == 0
        for size in range(len(live) + 1) if k is None else [k]:
            chosen = live[np.array(oracles.subsets(len(live), size), int)]
            both = np.c_[chosen, np.tile(np.arange(len(self.rows), len(x)), (len(chosen), 1))]
            pairs = both[:, :, None], both[:, None]
            logs = np.linalg.slogdet(matrix[pairs])[1] + np.log(self.weights[chosen]).sum(1)
            is_distinct = is_same[pairs].sum((1, 2)) == both.shape[1]
            found |= zip(map(tuple, chosen[is_distinct].tolist()), logs[is_distinct], strict=True)
        return found

    def log_normalizer(self, k=None):
        return special.logsumexp(list(self.log_dets(k).values()))

    def law(self, k=None, given=None):
        logs = self.log_dets(k, given)
        return dict(zip(logs, special.softmax(list(logs.values())), strict=True))

    def subsets(self, points, mask=None):
        """The row numbers of each of a batch of sets, whose points must all be rows exactly."""
        points = np.asarray(points)
        mask = np.ones(points.shape[:-1], bool) if mask is None else np.asarray(mask)
        is_row = (points[:, :, None] == self.rows.astype(points.dtype)).all(-1)
        assert is_row.any(-1)[mask].all()
        return [row[kept] for row, kept in zip(is_row.argmax(-1), mask, strict=True)]


def p_value(subsets, law):
    """Of Pearson's test, with the rare subsets pooled. It is 0 if any subset is impossible."""
    counts = dict.fromkeys(law, 0)
    for subset in subsets:
        chosen = tuple(sorted(np.asarray(subset).tolist()))
        if chosen not in counts:
            return 0.0
        counts[chosen] += 1
    seen, wanted = np.array([[counts[s], len(subsets) * p] for s, p in law.items()]).T
    order = np.argsort(wanted)
    rare = order[: np.searchsorted(np.cumsum(wanted[order]), 10) + 1]
    rare = np.union1d(rare, np.flatnonzero(wanted < 10))
    seen, wanted = (np.append(np.delete(a, rare), a[rare].sum()) for a in (seen, wanted))
    return stats.chi2.sf(((seen - wanted) ** 2 / wanted).sum(), len(seen) - 1)


def assert_law(subsets, ground, k=None, given=None):
    """The draws pass. The same test rejects a law with no repulsion, and a scale 10% off."""
    assert p_value(subsets, ground.law(k, given)) > LEVEL
    for factor in (1e-3, 1.1):
        other = ground._replace(scale=factor * ground.scale)
        assert p_value(subsets, other.law(k, given)) < LEVEL


RNG = np.random.default_rng(0)
ROWS = RNG.uniform(size=(48, 2))
GROUNDS = {
    # Each takes another way through the walk: all rows weighed, none, and the heaviest.
    "few": Ground(ROWS[:8], np.array([1, 2, 0.5, 0, 3, 1, 1, 2])),
    "many": Ground(ROWS, np.where(np.arange(48) % 4 == 0, RNG.uniform(1, 3, 48), 0)),
    "peaked": Ground(ROWS, np.r_[1e12, 1e6, np.tile([1, 0, 0.01, 0], 11), 0, 0]),
}
