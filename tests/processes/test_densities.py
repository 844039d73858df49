import math

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import REFERENCE, decompose, make_kernel
from tests.tables import cases

NAMES = ["spectral", "nystrom", "rff"]


@pytest.mark.parametrize("name", cases([[n] for n in NAMES], lambda n: n == "spectral"))
def test_densities_integrate_to_one(name, dtype):
    spectrum = decompose(name, make_kernel(), 2)
    x, w = oracles.grid(spectrum.kernel, 96)
    pairs = np.stack(np.meshgrid(x[:, 0], x[:, 0]), -1)[..., None]
    fixed, free = cd.KDPP(spectrum, 2), cd.DPP(spectrum)
    assert w @ np.exp(fixed.log_prob(pairs)) @ w == pytest.approx(1, abs=1e-4)
    masks = [[False, False], [True, False], [True, True]]
    none, one, two = (
        np.exp(free.log_prob(cd.PointSet(pairs, np.broadcast_to(m, pairs.shape[:-1]))))
        for m in masks
    )
    assert none[0, 0] + w @ one[0] + w @ two @ w / 2 == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(fixed.intensity(x), 2 * np.exp(fixed.log_prob(pairs)) @ w, atol=1e-4)
    np.testing.assert_allclose(free.intensity(x), one[0] + two @ w, atol=1e-4)


@pytest.mark.exhaustive
def test_the_tail_makes_a_short_list_exact(float64):
    kernel = make_kernel(dim=2, log_amplitude=0.5)
    short, long = cd.spectral(kernel, 36, exact=True), cd.spectral(kernel, 1275)
    x = np.random.default_rng(0).normal(size=(4, 2))
    for build in (lambda s: cd.KDPP(s, 4), lambda s: cd.DPP(s, 24)):
        a, b = build(short), build(long)
        assert a.tv_bound() == 0 and b.tv_bound() < 1e-10
        np.testing.assert_allclose(a.log_prob(x), b.log_prob(x), rtol=1e-9)
        np.testing.assert_allclose(a.intensity(x), b.intensity(x), rtol=1e-8)
        np.testing.assert_allclose(a.expected_size(), b.expected_size(), rtol=1e-9)


def test_a_coarse_truncation_warns_and_its_bound_holds():
    row = REFERENCE["Gaussian-Gaussian-1"]
    spectrum = cd.spectral(make_kernel(), 8)
    with pytest.warns(cd.TruncationWarning, match="Raise the rank"):
        process = cd.KDPP(spectrum, 5)
    # The truncation is the true process given that no later eigenfunction is chosen.
    lost = 1 - math.exp(process.log_normalizer() - row["kdpp"]["log_normalizer"])
    assert 0.01 < lost <= process.tv_bound() < 1.1 * lost
    assert cd.DPP(spectrum).tv_bound() == pytest.approx(
        1 - math.exp(-math.sqrt(math.pi) / 256), rel=1e-3
    )
    with pytest.raises(ValueError, match="no certificate"):
        cd.KDPP(cd.rff(jax.random.key(0), make_kernel(), 12), 5).tv_bound()


def test_amplitude_by_expected_size_and_default_padding():
    process = cd.DPP.with_expected_size(cd.spectral(make_kernel(dim=2)), 30.0)
    again = cd.DPP(cd.spectral(process.spectrum.kernel))
    assert again.expected_size() == pytest.approx(30, rel=1e-4)
    sizes = np.ones(1)
    for value in np.exp(np.asarray(process.spectrum.log_eigenvalues, float)):
        sizes = np.convolve(sizes, [1, value]) / (1 + value)
    assert sizes[process.max_points + 1 :].sum() < 1e-9 < sizes[process.max_points - 12 :].sum()
