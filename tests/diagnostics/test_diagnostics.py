import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import contdpp_jax as cd
from contdpp_jax import diagnostics
from contdpp_jax.numerics.autocorrelation import bulk_ess, rank_rhat
from tests.oracles import LIMIT, make_kernel

NOISE = np.random.default_rng(0).normal(size=(8, 2000, 5, 2))


def test_movement_and_effective_size_of_an_autoregression():
    series = signal.lfilter([0.8], [1, -0.6], NOISE, axis=1)
    assert diagnostics.average_movement(series) == pytest.approx(2 * 2 * 0.4, rel=0.02)
    assert diagnostics.ess_coefficient(series) == pytest.approx(0.4 / 1.6, rel=0.05)


def test_rhat_ignores_labels_but_sees_a_stray_chain():
    labelled = NOISE + 10 * np.array([np.roll(np.arange(5), c) for c in range(8)])[:, None, :, None]
    assert diagnostics.split_rhat(labelled) < 1.01
    labelled[0] += 2
    assert diagnostics.split_rhat(labelled) > 1.1
    assert diagnostics.split_rhat(np.broadcast_to(NOISE[0, 0], NOISE.shape)) == np.inf


@pytest.mark.parametrize("shift, scale", [(0, 1), (5, 1), (0, 0.2)])
def test_rhat_and_effective_size_agree_with_arviz(shift, scale):
    arviz = pytest.importorskip("arviz")
    series = signal.lfilter([0.8], [1, -0.6], NOISE[:4, :, 0, 0], axis=1)
    series[0] = shift + scale * series[0]
    rhat, ess = jax.jit(lambda s: (rank_rhat(s), bulk_ess(s)))(series)
    assert rhat == pytest.approx(float(arviz.rhat(series)), abs=2e-3)
    assert ess == pytest.approx(float(arviz.ess(series)), rel=0.1)


@pytest.mark.exhaustive
def test_total_variation_of_a_truncation():
    full, cut = (cd.KDPP(cd.spectral(make_kernel(), rank), 2) for rank in (None, 3))
    x = np.linspace(-5, 5, 96)
    pairs = np.stack(np.meshgrid(x, x), -1)[..., None]
    exact = (
        np.abs(np.exp(full.log_prob(pairs)) - np.exp(cut.log_prob(pairs))).sum()
        * (x[1] - x[0]) ** 2
        / 2
    )
    value, error = diagnostics.total_variation(jax.random.key(0), cut, num_samples=4000)
    assert abs(value - exact) < LIMIT * error < exact / 5 and exact < cut.tv_bound()


def test_coverage_matches_brute_force():
    data, points, radii = NOISE[0, :, 0], NOISE[1:4, :7, 0], np.linspace(0, 3, 6)
    nearest = np.linalg.norm(data[None, :, None] - points[:, None], axis=-1).min(-1)
    expected = (nearest[..., None] <= radii).mean(1)
    np.testing.assert_allclose(diagnostics.coverage(data, points, radii), expected, atol=1e-3)
    padded = cd.PointSet(
        np.pad(points, ((0, 0), (0, 2), (0, 0))), np.tile(np.arange(9) < 7, (3, 1))
    )
    np.testing.assert_allclose(diagnostics.coverage(data, padded, radii), expected, atol=1e-3)


def test_bad_input():
    with pytest.raises(ValueError, match=r"\(chains, draws, n, d\)"):
        diagnostics.split_rhat(NOISE[..., 0])
    with pytest.raises(ValueError, match="outside the window"):
        diagnostics.pair_correlation(NOISE[0, 0], cd.quality.Uniform([0, 0], 1), [0, 0.1])


@given(st.integers(0, 10**6), st.sampled_from([0.5, -0.4, 0.95]), st.sampled_from([200, 31]))
def test_bulk_ess_of_short_chains_is_arvizs(dtype, seed, coefficient, draws):
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(seed).normal(size=(4, draws))
    series = signal.lfilter([1], [1, -coefficient], noise, axis=1)
    assert jax.jit(bulk_ess)(series) == pytest.approx(float(arviz.ess(series)), rel=1e-3)
