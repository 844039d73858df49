import warnings

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import DATA, needs_data
from tests.tables import cases

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "method", cases([["spectral"], ["nystrom"], ["rff"]], lambda m: m == "spectral")
)
@pytest.mark.parametrize("rows", [3, 40])
def test_constant_and_collinear_channels(method, rows):
    a, b, noise = np.random.default_rng(0).normal(size=(3, rows))
    data = np.column_stack([100 * a, b / 100, a - 2 * b, 1e-14 * noise, np.full(rows, 7.1)])
    reference = np.array([50, 0, 1, 0, 3.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", cd.TruncationWarning)
        moves = (
            np.asarray(cd.diverse_perturbations(KEY, data, reference, 8, method=method, shape=50))
            - reference
        )
    assert moves.shape == (50, 8, 5) and not moves[..., 3:].any()
    np.testing.assert_allclose(moves[..., 2], moves[..., 0] / 100 - 200 * moves[..., 1], atol=1e-4)
    ratio = moves.std((0, 1))[:3] / data.std(0, ddof=1)[:3]
    assert np.all((ratio > 0.6) & (ratio < 1))  # Independent draws would give 0.5.


def nearest(points):
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
    return np.sort(gaps, axis=-1)[..., 1].mean()


@pytest.mark.optimised
@needs_data
@pytest.mark.exhaustive
def test_dance():
    motions = [cd.mocap.read_amc(path) for path in sorted(DATA.glob("mocap/*.amc"))]
    frames = np.concatenate([motion.frames for motion in motions])
    assert len(motions) == 19 and frames.shape == (18002, 62)
    with pytest.warns(UserWarning, match="56 directions.*components=4"):
        assert np.isfinite(cd.diverse_perturbations(KEY, frames, frames[0], 50)).all()
    poses = np.asarray(
        cd.diverse_perturbations(KEY, frames, frames[0], 50, components=4, shape=200), float
    )
    flat = poses.reshape(-1, 62)
    matched = np.random.default_rng(0).multivariate_normal(flat.mean(0), np.cov(flat.T), (200, 50))
    assert nearest(poses) / nearest(matched) == pytest.approx(1.09, abs=0.025)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"components": 3}, "only 2 directions"),
        ({"reference": [0, 0]}, r"shape \(3,\)"),
        ({"method": "gibbs"}, "method must be one of"),
        ({"data": np.ones((5, 3))}, "constant in every column"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        cd.diverse_perturbations(
            KEY, **{"data": np.eye(3), "reference": np.zeros(3), "k": 4, **options}
        )
