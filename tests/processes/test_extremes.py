"""The faults that users of DPP software meet, each in both precisions."""

import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.plumbing.module import replace
from contdpp_jax.spectra.spectrum import as_expansion
from tests import oracles
from tests.oracles import decompose, make_kernel
from tests.tables import PRECISIONS, both_precisions, cases, pairwise

KEY = jax.random.key(0)


def test_500_eigenvalues_of_100(dtype):
    expansion = as_expansion(cd.spectral(make_kernel(dim=2), 500))
    level = replace(expansion.values, logs=0 * expansion.values.logs + math.log(100))
    process = cd.KDPP(cd.Spectrum(replace(expansion, values=level)), 250)
    exact = math.log(math.comb(500, 250)) + 250 * math.log(100)
    assert process.log_normalizer() == pytest.approx(exact, rel=20 * float(np.finfo(dtype).eps))
    points = process.sample(KEY, (2,))
    assert (
        len(np.unique(points.reshape(-1, 2), axis=0)) == 500
        and np.isfinite(process.log_prob(points)).all()
    )


def test_k_at_the_ends_of_the_rank(dtype):
    spectrum = cd.spectral(make_kernel(), 10)
    assert cd.KDPP(spectrum, 0).sample(KEY, (4,)).shape == (4, 0, 1)
    full = cd.KDPP(spectrum, 10)
    assert full.log_normalizer() == pytest.approx(float(spectrum.log_eigenvalues.sum()), rel=1e-5)
    oracles.assert_own_law(full, full.sample(KEY, (1000,)))
    with pytest.raises(ValueError, match="rank of 10"):
        cd.KDPP(spectrum, 11)


@both_precisions
def test_a_unit_box_a_million_away(dtype):
    def draw():
        kernel = cd.Kernel(cd.quality.Uniform(1e6, 1e6 + 1), cd.similarity.Gaussian(0.02))
        return np.asarray(cd.KDPP(cd.spectral(kernel), 50).sample(KEY))

    if dtype == "float32":
        with pytest.raises(ValueError, match=r"box is too narrow for the precision.*float64"):
            draw()
    else:
        points = draw()
        assert len(np.unique(points)) == 50 and points.min() >= 1e6 and points.max() <= 1e6 + 1


@pytest.mark.parametrize(
    "name", cases([["spectral"], ["nystrom"], ["rff"]], lambda n: n == "spectral")
)
def test_the_amplitude_leaves_a_kdpp_alone(name, dtype):
    plain, *others = (
        cd.KDPP(decompose(name, make_kernel(log_amplitude=a), 12), 5) for a in (0.0, 200.0, -200.0)
    )
    for process in others:
        points = process.sample(KEY, (1500,))
        oracles.assert_own_law(plain, points)
        np.testing.assert_allclose(
            process.log_prob(points[0]), plain.log_prob(points[0]), atol=2e-3
        )


@pytest.mark.parametrize(
    "name", cases([["spectral"], ["nystrom"], ["rff"]], lambda n: n == "spectral")
)
def test_impossible_points_have_log_density_minus_infinity(name, dtype):
    spectrum = decompose(name, make_kernel("Uniform"), 6)
    x = np.array([[0.0, 0.3, 0.3], [0.0, 0.3, 1.51], [-1e30, 0.3, 1.0]])[..., None]
    for process in (cd.KDPP(spectrum, 3), cd.DPP(spectrum)):
        np.testing.assert_array_equal(process.log_prob(x), -np.inf)
    assert process.log_prob(np.linspace(0, 1, 7)) == -np.inf


def test_max_points_running_out(dtype):
    process = cd.DPP(cd.spectral(make_kernel(log_amplitude=2.0), 12), max_points=3)
    with pytest.raises(ValueError, match="Raise max_points"):
        process.sample(KEY, (200,))
    points, mask = jax.jit(lambda key: process.sample(key, (200,)))(KEY)
    failed = np.isnan(points).all((1, 2))
    assert 0.2 < failed.mean() < 0.7 and mask[failed].all() and np.isfinite(points[~failed]).all()


def test_a_rejection_loop_running_out(dtype):
    expansion = as_expansion(cd.spectral(make_kernel(), 12))
    basis = expansion.functions.basis
    loose = replace(basis, cells=replace(basis.cells, heights=basis.cells.heights * 1e9))
    functions = replace(expansion.functions, basis=loose)
    process = cd.KDPP(cd.Spectrum(replace(expansion, functions=functions)), 5)
    with pytest.raises(ValueError, match="ran out of proposals"):
        process.sample(KEY)
    assert np.isnan(jax.jit(process.sample)(KEY)).all()


def narrow_rff(scale, dim=1):
    """The quality is centred, since a kernel refuses so narrow a scale anywhere else."""
    quality = cd.quality.Gaussian(np.zeros(dim), 1.0)
    return cd.rff(KEY, cd.Kernel(quality, cd.similarity.Gaussian(scale)), 8)


@pytest.mark.parametrize("dim", cases([[1], [5]], lambda dim: dim == 1))
def test_rff_refuses_waves_whose_phases_are_lost(dim, dtype):
    """Such a scale gave draws with no repulsion, or ran out of proposals."""
    scale = float(np.finfo(dtype).eps) / 10
    with pytest.raises(ValueError, match="too narrow for rff"):
        narrow_rff(scale, dim)
    traced = jax.jit(lambda s: narrow_rff(s, dim).log_eigenvalues)
    assert np.isnan(traced(scale)).all() and np.isfinite(traced(1000 * scale)).all()
    with pytest.raises(ValueError, match="too narrow for rff"):
        cd.checked(traced)(scale)


def test_an_rff_near_its_narrowest_still_repels():
    """Under the k-DPP, the mean of det is E det² / E det over independent points."""
    spectrum = narrow_rff(8 * float(np.finfo("float32").eps))
    functions = as_expansion(spectrum).functions
    frequencies = np.asarray(functions.basis.frequencies, float)[:, 0]

    def det(u):
        differences = u[:, :, None] - u[:, None]
        return np.linalg.det(np.cos(differences[..., None] * frequencies).mean(-1))

    independent = det(np.random.default_rng(0).normal(0, 0.5**0.5, (200_000, 3)))
    exact = np.mean(independent**2) / independent.mean()
    points = cd.KDPP(spectrum, 3).sample(KEY, (2000,))
    drawn = det(np.asarray(functions.frame.to_frame(points), float)[..., 0])
    allowed = 4.5 * drawn.std() / len(drawn) ** 0.5
    assert abs(drawn.mean() - exact) < allowed < abs(independent.mean() - exact)


REFUSALS = """
import resource, time
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
import jax, contdpp_jax as cd
key, kernel = jax.random.key(0), cd.Kernel(cd.quality.Gaussian(0, 1), cd.similarity.Gaussian(1))
spectrum = cd.spectral(kernel, 4)
for call in (
    lambda: cd.spectral(kernel, 10**7), lambda: cd.nystrom(key, kernel, 10**7),
    lambda: cd.rff(key, kernel, 10**7), lambda: cd.KDPP(spectrum, 10**6),
    lambda: cd.DPP(spectrum, 10**6), lambda: cd.Gibbs(kernel, 10**6),
    lambda: cd.BirthDeath(kernel, 10**6), lambda: cd.RepulsiveMixture(10**6),
    lambda: cd.diverse_perturbations(key, [0, 1], 0, 10**6),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize("x64", cases([["0"], ["1"]], lambda x64: x64 == "0"))
def test_absurd_sizes_are_refused_under_a_memory_cap(x64):
    settings = {
        "JAX_ENABLE_X64": x64,
        "JAX_PLATFORMS": "cpu",
        "MALLOC_ARENA_MAX": "2",
        "OPENBLAS_NUM_THREADS": "1",
    }
    result = subprocess.run(
        [sys.executable, "-c", REFUSALS], capture_output=True, text=True, env=settings
    )
    assert result.stdout.count("is above the limit of") == 9, result.stderr


POWERS = st.floats(-6, 6).map(lambda p: 10.0**p)


@pytest.mark.parametrize(
    "quality, similarity, method, dim, dtype",
    pairwise(
        ["Gaussian", "Laplacian", "Cauchy", "Uniform"],
        ["Gaussian", "Laplacian", "Cauchy"],
        ["spectral", "nystrom", "rff", "Gibbs"],
        [1, 2, 3, 5],
        PRECISIONS,
        usual=[
            ("Gaussian", "Gaussian", "spectral", 1, "float32"),
            ("Laplacian", "Cauchy", "Gibbs", 5, "float64"),
        ],
    ),
    indirect=["dtype"],
)
@example(loc=0.0, width=1e6, scale=1e-3, ratio=1.0)
@given(loc=st.floats(-3, 3), width=POWERS, scale=POWERS | st.none(), ratio=st.floats(0.2, 3))
def test_finite_draws_inside_the_domain_or_a_clear_error(
    quality, similarity, method, dim, dtype, loc, width, scale, ratio
):
    first = np.full(dim, loc * width)
    try:
        q = getattr(cd.quality, quality)(first, first + width if quality == "Uniform" else width)
        kernel = cd.Kernel(q, getattr(cd.similarity, similarity)(scale or ratio * width))
        if method == "Gibbs":
            points = cd.run_chains(KEY, cd.Gibbs(kernel, 3), num_draws=4).points
        else:
            points = cd.KDPP(decompose(method, kernel, 8), 3).sample(KEY, (16,))
    except ValueError as error:
        assert scale is not None, error  # Moderate ratios of the scales always work.
        assert any(
            cause in str(error) for cause in ("numerical rank", "panels", "precision", "singular")
        )
    else:
        assert np.isfinite(kernel.quality.log_value(points)).all()


def test_a_polynomial_with_no_offset_names_its_smaller_rank():
    kernel = cd.Kernel(cd.quality.Gaussian([0, 0], 1.0), cd.similarity.Polynomial(2, 0.0))
    with pytest.raises(ValueError, match="rank of 3"):
        cd.KDPP(kernel, 4, route="walk")
