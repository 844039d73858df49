import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions, infer

import contdpp_jax as cd
from contdpp_jax.numpyro import DPPDistribution
from tests import oracles
from tests.spatial.oracles import HOLED, HOLED_BOXES, SHAPES, SQUARE, Truth, rule
from tests.tables import PRECISIONS, cases, pairwise

KEY, TOLERANCE = jax.random.key(0), 0.08
Gauss, Process, Window = cd.spatial.Gauss, cd.spatial.Process, cd.spatial.Window
PLOT = Window.box([0, 0], [96, 100])
ELL = Window([(0, 0), (96, 0), (96, 45.5), (50.5, 45.5), (50.5, 100), (0, 100)])


def spaced(count, window=HOLED, seed=0):
    """A regular pattern, drawn by no code of ours: each point keeps its distance from the rest."""
    rng, gap = np.random.default_rng(seed), 0.55 * (window.area / count) ** (1 / window.dim)
    tries = rng.random((40 * count, window.dim))
    x, *others = tries[window.contains(tries)][:, None]
    for new in others:
        if len(x) < count and np.linalg.norm(x - new, axis=1).min() > gap:
            x = np.vstack([x, new])
    return x


@oracles.needs_data
@pytest.mark.parametrize(
    "family, arguments, window, expected",
    [
        ("Gauss", (6,), PLOT, -411.463),
        ("Matern", (1.7, 3), PLOT, -412.45),
        ("Cauchy", (8, 2), PLOT, -413.41),
        ("Gauss", (6,), ELL, -307.222),
    ],
)
def test_the_swedish_pines(family, arguments, window, expected, dtype):
    x, model = oracles.table("swedishpines"), getattr(cd.spatial, family)(0.0074, *arguments)
    value = Process(model, window).log_prob(x[window.contains(x)])
    assert value == pytest.approx(expected, abs=TOLERANCE)


LARGE = [(family, 0.999, 400, "float32") for family in ("Gauss", "Matern", "PowerExp")]
LARGE += [("Gauss", 0.5, 400, "float32")]


@pytest.mark.optimised
@pytest.mark.parametrize(
    "family, fill, count, dtype",
    [
        *pairwise(
            SHAPES, [0.25, 0.999], [100], PRECISIONS, usual=[("Gauss", 0.999, 100, "float32")]
        ),
        *cases(LARGE, lambda *row: False),
    ],
    indirect=["dtype"],
)
def test_against_quadrature(family, fill, count, dtype):
    truth, x = Truth(family, count / HOLED.area, fill), spaced(count)
    step = (0.17 if fill > 0.9 and family != "Matern" else 0.13) / count**0.5
    value = Process(truth.model(), HOLED).log_prob(x)
    expected = truth.log_prob(x, HOLED_BOXES, max(step, 0.009))
    assert value == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("family", ["Gauss", "Bessel"])
def test_other_dimensions(family, dim):
    window, truth = Window.box(0, np.ones(dim)), Truth(family, 40, 0.95, dim)
    x, box = spaced(40, window), [(np.zeros(dim), np.ones(dim))]
    expected = truth.log_prob(x, box, {1: 0.003, 3: 0.06}[dim])
    assert Process(truth.model(), window).log_prob(x) == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize("kind", cases([["slope"], ["step"]], lambda k: k == "slope"))
def test_a_trend(kind, dtype):
    def trend(x):
        return 0.5 + 1.5 * x[0] if kind == "slope" else 1.5 * (x[1] > 0.4).astype(x.dtype) + 0.5

    truth, x = Truth("Gauss", 55, 0.499), spaced(60)
    expected = truth.log_prob(x, HOLED_BOXES, 0.02, trend)
    assert Process(truth.model(), HOLED, trend).log_prob(x) == pytest.approx(
        expected, abs=TOLERANCE
    )


def test_no_points_and_no_repulsion():
    truth, nothing = Truth("Gauss", 30, 0.9), np.zeros((0, 2))
    x, w = rule(HOLED_BOXES, 0.03)
    kernel = 30 * truth.correlation(np.linalg.norm(x[:, None] - x, axis=-1))
    void = np.linalg.slogdet(np.eye(len(x)) - kernel * w)[1]
    assert Process(truth.model(), HOLED).log_prob(nothing) == pytest.approx(void, abs=0.01)
    poisson = 50 * np.log(30) - 30 * HOLED.area
    assert Process(Gauss(30, 1e-9), HOLED).log_prob(spaced(50)) == pytest.approx(poisson, abs=0.005)


@pytest.mark.parametrize("family", cases([[f] for f in SHAPES], lambda f: f == "Gauss"))
def test_gradients(family):
    x, model = spaced(60), Truth(family, 70, 0.8, shape=None if family == "Gauss" else 2.3).model()
    score = jax.jit(lambda m: Process(m, HOLED, resolution=64).log_prob(x))
    single = jax.tree.leaves(jax.grad(score)(model))
    with jax.enable_x64(True):
        leaves, layout = jax.tree.flatten(jax.tree.map(np.float64, model))
        for i, slope in enumerate(single):
            step = 1e-4 * np.eye(len(leaves))[i]
            up, down = (score(layout.unflatten(list(leaves * (1 + s)))) for s in (step, -step))
            assert float(slope) * leaves[i] == oracles.approx((up - down) / 2e-4, abs=0.02)


@pytest.mark.exhaustive
def test_batches_transformations_and_map_coordinates():
    process, patterns = Process(Gauss(70, 0.06), HOLED), [spaced(n) for n in (60, 41)]
    values = np.array([process.log_prob(x) for x in patterns])
    padded = np.stack([patterns[0], np.pad(patterns[1], ((19, 0), (0, 0)), constant_values=7)])
    sets = cd.PointSet(padded, padded[..., 0] < 7)
    np.testing.assert_allclose(process.log_prob(patterns), values, atol=2e-3)
    np.testing.assert_allclose(process.log_prob(sets), values, atol=2e-3)
    mapped = jax.jit(jax.vmap(Process.log_prob, (None, 0)))
    np.testing.assert_allclose(mapped(process, sets), values, atol=2e-3)
    sets.points[0, 0], sets.points[1, -1] = 0.5, sets.points[1, -2]
    np.testing.assert_array_equal(mapped(process, sets), [np.nan, -np.inf])

    origin, x = np.array([500000.0, 5200000.0]), spaced(60, SQUARE)
    far = Window.box(origin, origin + 100)
    value = Process(Gauss(70e-4, 4), far, lambda x: 1 + (x[1] - 5200000) / 100).log_prob(
        origin + 100 * x
    )
    expected = (
        Process(Gauss(70, 0.04), SQUARE, lambda x: 1 + x[1]).log_prob(x) - 120 * np.log(100).item()
    )
    assert value == oracles.approx(expected, abs=2e-3)


def test_bad_patterns():
    process = Process(Gauss(70, 0.06), HOLED)
    with pytest.raises(ValueError, match=r"2 of 3 points outside.*row 1 at \(0.5, 0.5\); row 2 at"):
        process.log_prob([[0.1, 0.1], [0.5, 0.5], [2, 0]])
    with pytest.raises(ValueError, match=r"1 duplicate.*row 2 at \(0.1, 0.1\)"):
        process.log_prob([[0.1, 0.1], [0.2, 0.1], [0.1, 0.1]])


def pines_model(x, window):
    """NumPyro starts it at thousands of times the right intensity."""
    intensity = numpyro.sample("intensity", distributions.LogNormal(-5.0, 1.0))
    share = numpyro.sample("share", distributions.Uniform())
    model = Gauss(intensity, share * Gauss(intensity, 1.0).max_alpha())
    numpyro.sample("x", DPPDistribution(Process(model, window, resolution=32)), obs=x)


@pytest.mark.optimised
@pytest.mark.lenient
@pytest.mark.exhaustive
def test_nuts_finds_the_posterior_on_a_grid():
    window, x = Window.box(0, [60, 60]), 60 * spaced(20, SQUARE)
    mcmc = infer.MCMC(infer.NUTS(pines_model), num_warmup=200, num_samples=800, progress_bar=False)
    mcmc.run(KEY, x, window)
    logs, shares = np.meshgrid(np.linspace(-6.2, -4.3, 24), (np.arange(24) + 0.5) / 24)

    def density(point):
        values = {"intensity": jax.numpy.exp(point[0]), "share": point[1]}
        return infer.util.log_density(pines_model, (x, window), {}, values)[0] + point[0]

    weights = np.asarray(jax.nn.softmax(jax.lax.map(density, (logs.ravel(), shares.ravel()))))
    draws = mcmc.get_samples()
    for values, grid in ((np.log(draws["intensity"]), logs), (draws["share"], shares)):
        mean = weights @ grid.ravel()
        oracles.assert_law(values.reshape(20, 40), mean, weights @ (grid.ravel() - mean) ** 2)


@pytest.mark.exhaustive
@pytest.mark.lenient
@pytest.mark.parametrize("kind", ["spatial", "kernel"])
def test_the_distribution_takes_sets_of_any_size(kind):
    process = Process(Gauss(20.0, 0.1), HOLED)
    if kind == "kernel":
        process = cd.DPP(cd.spectral(oracles.make_kernel(log_amplitude=2.0), 16))

    def model(x=None):
        numpyro.sample("x", DPPDistribution(process), obs=x)

    sets = DPPDistribution(process).sample(KEY, (2,))
    expected = np.asarray(process.log_prob(sets))
    assert infer.util.log_density(model, (sets,), {}, {})[0] == oracles.approx(expected.sum())
    alone = sets.points[0][sets.mask[0]]
    assert infer.util.log_density(model, (alone,), {}, {})[0] == oracles.approx(
        expected[0], rel=1e-4
    )
