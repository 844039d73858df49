"""Data as people have it: far from the origin, in any units, with holes and with outliers."""

import warnings

import jax
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import contdpp_jax as cd
from contdpp_jax import diagnostics
from tests.oracles import LIMIT, approx

KEY = jax.random.key(0)
MAP = np.array([500000.0, 5200000.0])
Q, S = cd.quality, cd.similarity

shifts = st.sampled_from([0.0, -37.3, 5200000.37, 1.6e9 + 0.5])
units = st.sampled_from([1.0, 0.037, 250.0, 1e6])


def uniform(shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def groups(*centres, rows=50):
    return np.random.default_rng(0).normal(centres, 1, (rows, len(centres))).ravel()


def mixture(data, **options):
    return cd.RepulsiveMixture(3, **options).fit(
        KEY, data, num_draws=64, burn_in=600, thin=2, progress=False
    )


def test_pair_correlation_on_a_transect(dtype):
    points, window = uniform((400, 60, 2)) * [50, 1], Q.Uniform([0, 0], [50, 1])
    with pytest.raises(ValueError, match="shortest side, 1 on axis 1"):
        diagnostics.pair_correlation(points, window, [0, 0.5, 1, 2, 4, 8])
    g = diagnostics.pair_correlation(points, window, [0, 0.5, 1])
    assert np.all(np.abs(g.value - 1) < LIMIT * g.standard_error)
    traced = jax.jit(lambda e: diagnostics.pair_correlation(points, window, e).value)
    assert np.isnan(traced(np.array([0, 0.5, 2]))).all()


@pytest.mark.parametrize("sizes", ["fixed", "Poisson"])
def test_pair_correlation_of_few_points(sizes, dtype):
    counts = np.random.default_rng(1).poisson(4, 20000) if sizes == "Poisson" else np.full(20000, 4)
    sets = cd.PointSet(uniform((20000, 16, 2)), np.arange(16) < counts[:, None])
    g = diagnostics.pair_correlation(sets, Q.Uniform([0, 0], 1), [0, 0.2, 0.5])
    assert np.all(np.abs(g.value - 1) < LIMIT * g.standard_error) and g.standard_error.max() < 0.02


def test_a_shell_is_the_same_whether_or_not_it_is_the_last(dtype):
    lattice, window = np.indices((8, 8)).reshape(2, -1).T + 0.5, Q.Uniform([0, 0], 8)
    last, inner = (
        diagnostics.pair_correlation(lattice, window, e).value[0] for e in ([1.5, 2], [1.5, 2, 3])
    )
    assert last == inner == 0


@pytest.mark.optimised
def test_pair_correlation_in_map_coordinates(dtype):
    points, edges = 300 * uniform((20, 800, 2)), [0, 0.3, 0.6, 0.9]
    here, there = (
        diagnostics.pair_correlation(points + o, Q.Uniform(o, o + 300), edges).value
        for o in (0 * MAP, MAP)
    )
    np.testing.assert_allclose(there, here, rtol=1e-5)


@given(shifts, units)
def test_the_diagnostics_follow_shifts_and_scalings(dtype, shift, unit):
    def measures(shift, unit):
        x = shift + unit * uniform((2, 12, 20, 2))
        window = Q.Uniform([shift, shift], shift + unit)
        g = diagnostics.pair_correlation(x, window, unit * np.array([0, 0.1, 0.3]))
        return np.hstack(
            [
                g.value,
                np.asarray(g.radius) / unit,
                diagnostics.coverage(x[0, 0], x[1, 0], unit * np.array([0.1, 0.2])),
                float(diagnostics.average_movement(x)) / unit**2,
                diagnostics.ess_coefficient(x),
                diagnostics.split_rhat(x),
            ]
        )

    np.testing.assert_allclose(measures(shift, unit), measures(0.0, 1.0), rtol=2e-3)


KERNELS = {
    "box": lambda o, u: cd.Kernel(Q.Uniform([o, o], o + u), S.Gaussian(0.1 * u), 3 - 2 * np.log(u)),
    "bell": lambda o, u: cd.Kernel(Q.Gaussian([o, o], u), S.Gaussian(0.3 * u), 1 - 2 * np.log(u)),
    "polygon": lambda o, u: cd.Kernel(
        Q.Polygon(o + u * np.array([[-1, 0], [3, 0], [0, 2]])), S.Matern(0.3 * u), -2 * np.log(u)
    ),
}


@pytest.mark.parametrize("name", KERNELS)
@settings(max_examples=8)
@given(shifts, units)
def test_the_likelihood_follows_shifts_and_scalings(name, dtype, shift, unit):
    x = uniform((6, 2))
    x[0] = 0  # On the window's edge.

    def value(shift, unit):
        found = cd.log_likelihood(
            KERNELS[name](shift, unit), shift + unit * x[name == "polygon" :], num_samples=64
        )
        return found + x[name == "polygon" :].size * np.log(unit).item()

    assert value(shift, unit) == approx(value(0.0, 1.0), abs=0.02)


def test_a_far_likelihood_under_a_trace_and_with_a_users_function(dtype):
    x = 100 * uniform((6, 2))

    def slope(origin):
        def value(scale):
            return cd.log_likelihood(
                cd.Kernel(Q.Uniform(origin, origin + 100), S.Gaussian(scale), -7.0), x + origin
            )

        return jax.jit(jax.grad(value))(10.0)

    def weighted(origin):
        quality = Q.Weighted(
            Q.Uniform(origin, origin + 100), lambda x: (float(origin[1]) - x[1]) / 50
        )
        return cd.log_likelihood(
            cd.Kernel(quality, S.Matern(10.0)), x + origin, "kdpp", num_samples=64
        )

    assert slope(MAP) == approx(slope(0 * MAP), rel=1e-3)
    assert weighted(MAP) == approx(weighted(0 * MAP), abs=1e-3)


def test_fit_in_map_coordinates(dtype):
    x = (np.indices((5, 5)).reshape(2, -1).T + 0.5 + 0.6 * (uniform((25, 2)) - 0.5)) * 800
    x = np.vstack([x, x[7] + [0, 0.1]])
    here, there = (
        cd.fit(cd.Kernel(Q.Uniform(o, o + 4000), S.Gaussian(500.0)), x + o, "kdpp", progress=False)
        for o in (0 * MAP, MAP)
    )
    assert there.kernel.similarity.scale == approx(here.kernel.similarity.scale, rel=1e-3)
    assert there.log_likelihood == approx(here.log_likelihood, abs=1e-3) and there.converged
    np.testing.assert_array_equal(there.kernel.quality.low, MAP)


@settings(max_examples=4)
@given(shifts, units)
def test_fit_follows_shifts_and_scalings(shift, unit):
    def fitted(shift, unit):
        x = (
            shift
            + unit * np.array([[-1.1, 0.2, 1.0], [-0.3, 0.5, 1.6], [-0.9, -0.5, 0.8]])[..., None]
        )
        kernel = cd.Kernel(Q.Gaussian(shift, unit), S.Gaussian(0.5 * unit))
        found = cd.fit(
            kernel, x, "kdpp", ("quality.loc", "similarity.scale"), progress=False
        ).kernel
        return (float(found.quality.loc) - shift) / unit, float(found.similarity.scale) / unit

    np.testing.assert_allclose(fitted(shift, unit), fitted(0.0, 1.0), atol=2e-3)


def test_a_fit_starts_from_the_data(dtype):
    x = (np.indices((5, 5)).reshape(2, -1).T + 0.5 + 0.9 * (uniform((25, 2)) - 0.5)) * 24
    blind, fair = (
        cd.fit(cd.Kernel(Q.Uniform([0, 0], 120), S.Gaussian(s)), x, "kdpp", progress=False)
        for s in (0.1, 8.0)
    )
    assert blind.converged and blind.num_steps < 20
    assert blind.kernel.similarity.scale == approx(fair.kernel.similarity.scale, rel=0.01)


def test_a_mixture_of_timestamps(dtype):
    found = mixture(1.6e9 + groups(0, 40), variance_scale=0.01)
    means = np.sort(np.asarray(found.means).mean((0, 1))[:2, 0]) - 1.6e9
    np.testing.assert_allclose(means, [0, 40], atol=0.5)
    printed = [float(line.split()[-2]) for line in found.summary().splitlines()[2:4]]
    np.testing.assert_allclose(np.sort(printed) - 1.6e9, means, atol=0.05)
    x, y = cd.plot.mixture(found, 1.6e9 + groups(0, 40)).lines[-1].get_data()
    assert np.trapezoid(y, x) == approx(1, abs=0.02)


@settings(max_examples=4)
@given(shifts, units)
def test_mixtures_and_perturbations_follow_shifts_and_scalings(dtype, shift, unit):
    def results(shift, unit):
        found, table = mixture(shift + unit * groups(-5, 5)), shift + unit * uniform((30, 2))
        means = np.sort(np.asarray(found.means, float).mean((0, 1))[:2, 0])
        log_density = float(found.log_density([shift + 5 * unit])[0]) + np.log(unit)
        points = np.asarray(cd.diverse_perturbations(KEY, table, table[0], 4), float)
        return np.append((means - shift) / unit, log_density), (points - shift) / unit

    (ours, points), (plain, expected) = results(shift, unit), results(0.0, 1.0)
    np.testing.assert_allclose(ours, plain, atol=0.1)  # Rounding sends the chains their own ways.
    np.testing.assert_allclose(points, expected, atol=1e-3)


@given(shifts, units)
@settings(max_examples=4)
def test_plots_keep_the_datas_digits(shift, unit):
    x = shift + unit * uniform((2, 5, 3, 2))
    np.testing.assert_array_equal(cd.plot.points(x[0, 0]).collections[0].get_offsets(), x[0, 0])
    centres = cd.plot.trace(x, statistic="centre").lines[0].get_ydata()
    np.testing.assert_allclose(centres - shift, (x[0, ..., 0] - shift).mean(1), atol=1e-5 * unit)
    pyplot.close("all")


def kernel():
    return cd.Kernel(Q.Gaussian(0.0, 1.0), S.Gaussian(0.5))


TAKES_DATA = {
    "mixture": mixture,
    "perturbations": lambda x: cd.diverse_perturbations(KEY, x, [0], 2),
    "fit": lambda x: cd.fit(kernel(), x),
    "patterns": lambda x: cd.log_likelihood(kernel(), [np.zeros((1, 1)), x]),
    "matrix": lambda x: kernel().matrix(x, x),
    "coverage": lambda x: diagnostics.coverage(x, [0], [1]),
    "pair_correlation": lambda x: diagnostics.pair_correlation(x, Q.Uniform(0, 9), [0, 1]),
    "finite": lambda x: cd.finite.sample_dual(KEY, x),
    "Image": lambda x: Q.Image(x, 0, 1),
}


@pytest.mark.parametrize("name", TAKES_DATA)
def test_missing_values_are_named(name, dtype):
    masked = np.ma.masked_equal([[1.0], [2.0], [-9999], [4.0]], -9999)
    nullable = pandas.DataFrame({"depth": pandas.array([1, 2, pandas.NA, 4], "Int64")})
    place = r"missing.* row 2|patterns\[2\].*missing"  # A list of 1-d arrays is of patterns.
    for x in (masked, list(masked), nullable, nullable.astype(object), [[1], [2], [None], [4]]):
        with pytest.raises(ValueError, match=place if name != "Image" else "missing"):
            TAKES_DATA[name](x)


def test_a_missing_value_is_placed_by_its_columns_name_and_an_empty_mask_is_fine():
    frame = pandas.DataFrame({"x": [1.0, 2.0], "depth": pandas.array([1, pandas.NA], "Int64")})
    with pytest.raises(ValueError, match=r"missing.* row 1, column depth"):
        mixture(frame)
    with pytest.raises(ValueError, match=r"missing.* row 1"):
        mixture(np.array(["2020-01-01", "NaT"], "datetime64[D]"))
    with pytest.raises(ValueError, match="masked"):
        cd.plot.points(np.ma.masked_equal([1, -9999], -9999))
    assert kernel().matrix(np.ma.masked_equal([0.0], -9999), [0.0]) == 1


def test_membership_far_out(dtype):
    found, x = mixture(groups(-5, 5)), np.array([1e25, -1e300, 1e12])
    np.testing.assert_allclose(found.membership(x).sum(1), 1, rtol=1e-5)
    assert np.all(found.log_density(x) < -1e20)
    assert jax.jit(found.membership)(x[:1]).sum() == approx(1)


@pytest.mark.parametrize(
    "data",
    [
        np.append(groups(0, 10)[1:], 2000),  # With 100 rows it shares the other tests' program.
        np.append(groups(0, 10, rows=500), 2000),
        groups(0, 500),
    ],
    ids=["outlier", "many", "apart"],
)
def test_a_prior_that_outweighs_the_data_warns(data, dtype):
    with pytest.warns(UserWarning, match="prior outweighs the data.*variance_scale"):
        mixture(data)


def test_an_ordinary_mixture_and_one_that_took_the_advice_do_not(dtype):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The prior outweighs")
        mixture(groups(0, 10))
        found = mixture(groups(0, 500), variance_scale=1.6e-5)
    np.testing.assert_allclose(np.asarray(found.covariances)[:, :, :2].mean() ** 0.5, 1, atol=0.2)


def test_a_fit_that_finds_no_repulsion_stops_and_says_so():
    x = np.append(np.linspace(0.05, 0.95, 9), [0.5 + 1e-5, 0.05 + 1e-5])
    found = cd.fit(cd.Kernel(Q.Uniform(0.0, 1.0), S.Gaussian(0.02)), x, "kdpp", progress=False)
    assert not found.converged and "No repulsion" in found.message and found.num_steps < 10


def test_what_float32_cannot_resolve_is_never_a_number():
    x = MAP + np.array([[100, 100.0], [100, 100.3]])

    def between(similarity):
        return cd.Kernel(Q.Uniform(MAP, MAP + 6000), similarity).matrix(x, x)

    assert np.isnan(jax.jit(lambda s: between(S.Gaussian(s)))(0.5)).all()
    with pytest.raises(ValueError, match="too narrow for the precision"):
        between(S.Gaussian.from_cov(0.25 * np.eye(2)))
    assert S.Gaussian(0.5)(*x) == approx(np.exp(-0.18), rel=1e-5)


def test_a_large_far_window_keeps_its_edges(dtype):
    ring = np.array([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]) * 6000 + 0.2
    x = np.array([[4000, 3000.1], [100, 100]])
    here, there = (
        cd.log_likelihood(
            cd.Kernel(Q.Polygon(ring + o), S.Matern(100.0)), x + o, "kdpp", num_samples=64
        )
        for o in (0 * MAP, MAP)
    )
    assert there == approx(here, abs=1e-3)
    box = cd.Kernel(Q.Uniform(MAP + 0.1, MAP + 300.2), S.Gaussian(10.0))
    back = cd.constrain(box, cd.unconstrain(box, ["quality.low", "quality.high"]))
    np.testing.assert_allclose(np.asarray(back.quality.high) - MAP, 300.2, atol=1e-6)


def test_ragged_patterns_in_any_container():
    patterns = [np.array([[0.0], [1.0]]), np.array([[0.5]])]
    expected = cd.log_likelihood(kernel(), patterns)
    for held in (np.array(patterns, object), iter(patterns), dict(enumerate(patterns)).values()):
        assert cd.log_likelihood(kernel(), held) == expected
