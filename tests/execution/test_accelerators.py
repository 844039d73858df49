"""What a GPU or a TPU would run: every sampler under its policy, on the CPU, and its lowering."""

import functools
import itertools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.execution.chains import Schedule, run_steps
from contdpp_jax.execution.policy import Options, chunk_size
from contdpp_jax.plumbing.devices import in_enough_digits
from tests import oracles
from tests.applications import test_mixture
from tests.models import MODELS
from tests.oracles import REFERENCE, decompose, make_kernel
from tests.processes import test_finite
from tests.routes.walk import test_laws
from tests.tables import cases

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("accelerator")


def test_the_lanes_follow_the_devices_memory():
    def lanes(stats):
        device = mock.Mock(memory_stats=lambda: stats)
        with mock.patch.object(jax, "local_devices", return_value=[device]):
            return chunk_size(16, 2**10)

    assert lanes({"bytes_limit": 2**36}) == 16 * lanes({"bytes_limit": 2**32}) > lanes(None) > 1000


def assert_reference_law(draws, kind):
    exact = REFERENCE["Gaussian-Gaussian-1"][kind]
    points, mask = (draws, None) if kind == "kdpp" else draws
    oracles.assert_repulsive_law(points, mask, exact["mean_S"], exact["var_S"])


def reference():
    return oracles.reference_kernel("Gaussian-Gaussian-1", 2.0)


PROCESSES = {
    "spectral": lambda: cd.KDPP(cd.spectral(reference()), 5),
    "nystrom": lambda: cd.DPP(cd.nystrom(KEY, reference(), 64)),
    "walk": lambda: cd.KDPP(reference(), 5, route="walk"),
    "random walk": lambda: cd.DPP(reference(), 16, route="walk"),
}
COUNT = 3001  # Several chunks, of which the last is part padding.


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, call",
    cases(
        itertools.product(PROCESSES, ["eager", "jit"]),
        lambda *row: row in [("spectral", "eager"), ("walk", "jit")],
    ),
)
def test_draws_have_their_law(name, call):
    process = PROCESSES[name]()
    draw = functools.partial(type(process).sample, shape=COUNT)
    draws = (jax.jit(draw) if call == "jit" else draw)(process, KEY)
    assert_reference_law(draws, "kdpp" if isinstance(process, cd.KDPP) else "dpp")
    firsts = np.asarray(jax.tree.leaves(draws)[0])[:, :2].reshape(COUNT, -1)
    assert len(np.unique(firsts, axis=0)) > 0.97 * COUNT  # No chunk repeats another's seeds.


SAMPLERS = {
    "Gibbs": lambda: cd.Gibbs(reference(), 5),
    "resample": lambda: cd.Gibbs(reference(), 5, "resample"),
    "BirthDeath": lambda: cd.BirthDeath(reference(), 16),
    "Metropolis": lambda: cd.Metropolis(reference(), PROCESSES["spectral"]()),
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", cases(zip(SAMPLERS), lambda name: name == "BirthDeath"))
def test_chains_have_their_law(name):
    chains = cd.run_chains(KEY, SAMPLERS[name](), num_chains=1501, num_draws=4, burn_in=32)
    if name == "BirthDeath":
        assert_reference_law((chains.points, chains.mask), "dpp")
    else:
        assert_reference_law(chains.points, "kdpp")


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_walks_normaliser():
    kernel, exact = PROCESSES["walk"]().kernel, REFERENCE["Gaussian-Gaussian-1"]["kdpp"]
    hidden = cd.similarity.Warped(kernel.similarity, jnp.positive)  # It has no closed form.
    process = cd.KDPP(cd.Kernel(kernel.quality, hidden, kernel.log_amplitude), exact["k"])
    miss = process.log_normalizer(num_samples=8192) - (exact["log_normalizer"] + 2 * process.k)
    assert abs(miss) < oracles.LIMIT * process.log_normalizer_error(num_samples=8192) < 0.1


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_stationary_patterns_have_their_law():
    from tests.spatial.oracles import HOLED, HOLED_BOXES, Truth  # These need Shapely.

    truth = Truth("Gauss", 20.0, 1.0)
    draws = cd.spatial.Process(truth.model(), HOLED).sample(KEY, 1001)
    oracles.assert_repulsive_law(*draws, *truth.moments(HOLED_BOXES, 0.03, oracles.bump))


OWN_LAWS = {
    "inverse_cdf": lambda: (cd.KDPP(cd.spectral(reference(), 16), 5), "inverse_cdf"),
    "a box": lambda: (cd.DPP(cd.spectral(make_kernel("Uniform", "Cauchy", 2, 0.5, 1.0))), "auto"),
    "rff": lambda: (cd.KDPP(cd.rff(KEY, make_kernel(dim=2), 32), 5), "auto"),
    "several pools": lambda: (cd.KDPP(cd.spectral(make_kernel(scale=0.05)), 40), "auto"),
}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", OWN_LAWS)
def test_other_spectra_have_their_law(name):
    process, method = OWN_LAWS[name]()
    oracles.assert_own_law(process, process.sample(KEY, COUNT, method))


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Matern", "Matern-any", "Weighted", "Function"])
def test_other_walks_have_their_law(name):
    test_laws.assert_walks_law(MODELS[name], 7)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_traced_matern_takes_the_form_that_its_order_needs(float64):
    draw = jax.jit(lambda process: process.sample(KEY, 16))
    for name in ("Matern", "Matern-any"):
        process = cd.KDPP(MODELS[name].kernel(), 5)
        np.testing.assert_allclose(draw(process), process.sample(KEY, 16), atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_finite_sets_mixtures_and_thinned_points_have_their_law():
    test_finite.test_counts_match_enumeration(False, 3, "float32")
    test_finite.test_counts_match_enumeration(True, None, "float32")
    test_mixture.test_geweke(2, "float32")
    ramp = cd.quality.Weighted(cd.quality.Uniform(0.0, 1.0), lambda x: jnp.log(x[0]), 0.0)
    oracles.assert_law(ramp.sample(KEY, COUNT), 2 / 3, 1 / 18)


def test_eager_results_stay_on_the_device(monkeypatch):
    from contdpp_jax.execution import blocks

    monkeypatch.setattr(blocks, "np", mock.Mock(spec=["arange", "int32"], wraps=np, int32=np.int32))
    sampler = cd.BirthDeath(make_kernel(log_amplitude=2.0), 5)
    chains = cd.run_chains(KEY, sampler, num_chains=5, num_draws=40, batch_size=2)
    assert chains.points.shape == (5, 40, 5, 1)
    assert cd.finite.sample_dpp(KEY, np.eye(5), 5, batch_size=2).shape == (5, 5)


def test_a_new_batch_size_compiles_only_its_trimming(compilations):
    process = PROCESSES["spectral"]()
    whole = process.sample(KEY, 96)
    compilations.clear()
    some = process.sample(KEY, 90)
    assert len(compilations) == 1
    np.testing.assert_array_equal(some, np.asarray(whole)[:90])


def test_a_search_widens_only_if_the_callers_precision_fails():
    def precisions(outcomes):
        seen = []

        def search():
            seen.append(jnp.zeros(()).dtype.name)
            return outcome()

        outcome = mock.Mock(side_effect=outcomes)
        in_enough_digits(search, bool)
        return seen

    assert precisions([True]) == ["float32"]
    assert precisions([False, True]) == precisions([ValueError, True]) == ["float32", "float64"]


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_fits_in_float32_agree_with_those_in_float64():
    window = cd.spatial.Window.box([0, 0], [1, 1])
    pattern = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), window).simulate(KEY)[0]
    sets = np.asarray(cd.KDPP(make_kernel(), 6).sample(KEY, 100))

    def estimates():
        found = cd.fit(make_kernel(scale=0.3), sets, "kdpp", trainable=["similarity.scale"])
        spatial = cd.spatial.fit(pattern, window)
        assert found.converged and spatial.converged
        assert spatial._profile._problem.is_float64 == jax.config.jax_enable_x64
        return float(found.kernel.similarity.scale), spatial.parameters["alpha"]

    narrow = estimates()
    with jax.enable_x64(True):
        np.testing.assert_allclose(narrow, estimates(), rtol=2e-3)


def choices_inside_counted_loops(jaxpr, is_inside=False):
    """The loops of unknown length and the branches that lie within a counted loop."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if (
            is_inside
            and name in ("while", "cond")
            and not equation.params.get("branches_platforms")
        ):
            yield name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from choices_inside_counted_loops(inner, is_inside or name == "scan")


@pytest.mark.parametrize("name", ["walk", "Gibbs", "BirthDeath"])
def test_no_hot_loop_waits_or_branches(name):
    kernel = MODELS["Matern"].kernel()
    if name == "walk":
        program = jax.make_jaxpr(lambda process: process.sample(KEY, 8))(cd.KDPP(kernel, 5))
    else:
        run = jax.make_jaxpr(lambda sampler: cd.run_chains(KEY, sampler, num_draws=3))
        program = run(getattr(cd, name)(kernel, 5))
    assert not list(choices_inside_counted_loops(program.jaxpr))


def draws_and_gradients(name, quality):
    def loss(scale):
        spectrum = decompose(name, make_kernel(quality, dim=2, scale=scale), 6)
        fixed, free = cd.KDPP(spectrum, 3), cd.DPP(spectrum, 6)
        x = fixed.sample(KEY, (2,))
        total = (
            x.sum()
            + fixed.sample(KEY, (), "inverse_cdf").sum()
            + fixed.log_prob(x).sum()
            + free.intensity(x).sum()
        )
        if quality == "Gaussian":
            total += cd.expectation(KEY, lambda s: s.mask.sum(), free, 2)
        return total

    return jax.value_and_grad(loss)


def chains(scale):
    kernel = make_kernel(dim=2, scale=scale)
    proposal = cd.KDPP(cd.spectral(kernel, 36, exact=True), 3)
    samplers = (
        cd.Gibbs(kernel, 3),
        cd.Gibbs(kernel, 3, "resample"),
        cd.BirthDeath(kernel, 4),
        cd.Metropolis(kernel, proposal),
    )
    return [cd.run_chains(KEY, sampler, num_draws=2).points for sampler in samplers]


def others(scale):
    mixture = cd.RepulsiveMixture(3, scale)._chain(jnp.eye(4, 2))
    kernel = make_kernel("Cauchy", "Laplacian", 3, scale)
    return (
        run_steps(mixture, KEY, 2, None, Schedule(2, 0, 1), Options()),
        cd.finite.sample_kdpp(KEY, scale * jnp.eye(4), 2),
        cd.finite.sample_dual(KEY, scale * jnp.eye(4)),
        cd.DPP.from_marginal(cd.nystrom(KEY, kernel, 4), 4).condition(jnp.ones((1, 3))).sample(KEY),
        cd.KDPP(cd.rff(KEY, make_kernel(dim=3, scale=scale), 4), 2).sample(KEY),
        jax.grad(lambda s: cd.log_likelihood(make_kernel("Uniform", scale=s), [0.0, 1.0], "kdpp"))(
            scale
        ),
    )


def walks(scale):
    total = 0
    for name in ("Weighted", "Image", "Polygon", "Function", "Matern-any"):
        kernel = MODELS[name].kernel(scale)
        fixed, free = cd.KDPP(kernel, 3), cd.DPP(kernel, 4)
        x = jnp.full((1, kernel.dim), 0.5)
        total += (
            cd.expectation(KEY, jnp.sum, fixed.condition(x), 2)
            + free.intensity(x, num_samples=16).sum()
        )
        total += cd.expectation(KEY, lambda s: s.mask.sum(), free, 2) + fixed.log_normalizer(
            num_samples=16
        )
    return total


PROGRAMS = {
    "walks": jax.value_and_grad(walks),
    "spectral": draws_and_gradients("spectral", "Gaussian"),
    "box": draws_and_gradients("spectral", "Uniform"),
    "nystrom": draws_and_gradients("nystrom", "Uniform"),
    "rff": draws_and_gradients("rff", "Gaussian"),
    "chains": chains,
    "others": others,
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_accelerators_in_float32(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(0.5).mlir_module()
    code = "\n".join(
        line.partition(" loc(")[0] for line in text.splitlines() if not line.startswith("#loc")
    )
    assert not re.search(r"callback|[<x](f|ui)64>", code)
    products = [line for line in code.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
