import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import make_kernel

KEY = jax.random.key(0)


def gibbs():
    return cd.Gibbs(make_kernel(), 3)


def test_burn_in_and_thinning_select_from_one_and_the_same_run(capsys):
    whole = cd.run_chains(KEY, gibbs(), num_draws=130, progress=False)
    assert not capsys.readouterr().err
    kept = cd.run_chains(KEY, gibbs(), num_draws=40, burn_in=10, thin=3, progress=True)
    assert "130/130" in capsys.readouterr().err
    np.testing.assert_array_equal(kept.points, whole.points[:, 12::3])
    np.testing.assert_array_equal(kept.state.position, whole.points[:, -1])
    assert len(np.unique(whole.points[:, -1, 0])) == 4
    traced = jax.jit(lambda key: cd.run_chains(key, gibbs(), num_draws=2, burn_in=1, thin=2))
    np.testing.assert_allclose(
        traced(jax.random.key_data(KEY)).points, whole.points[:, [2, 4]], atol=1e-3
    )


def test_a_run_continues_from_its_state():
    first = cd.run_chains(KEY, gibbs(), num_draws=5)
    key = jax.random.key(1)
    by_state, by_points, fresh = (
        cd.run_chains(key, gibbs(), num_draws=1, initial=start).points
        for start in (first, first.points[:, -1], None)
    )
    np.testing.assert_array_equal(by_state, by_points)
    assert np.abs(by_state - fresh).max() > 0.01


def test_a_tilt_that_is_nan_or_differentiated_is_an_error():
    def mean(tilt):
        sampler = cd.Gibbs(make_kernel(), 3, "resample", tilt)
        return sampler.step(KEY, sampler.init([0.3, 1.0, 2.0]))[0].position.mean()

    with pytest.raises(ValueError, match="tilt gave NaN"):
        mean(lambda i, x: jax.numpy.log(x))
    with pytest.raises(ValueError, match="stop_gradient"):
        jax.grad(lambda centre: mean(lambda i, x: -((x - centre) ** 2)))(0.5)


@pytest.mark.exhaustive
def test_metropolis_says_what_its_proposal_cannot_reach():
    kernel = make_kernel(log_amplitude=4.0)
    with pytest.warns(cd.TruncationWarning, match="proposal's rank"):
        chains = cd.run_chains(KEY, cd.Metropolis(kernel, cd.DPP(cd.spectral(kernel, 6))))
    absent = np.isnan(chains.to_dict()["posterior"]["points"][..., 0])
    assert absent.any() and (absent != chains.mask).all()
    heavy = cd.Kernel(cd.quality.Cauchy(0.0, 1.0), cd.similarity.Laplacian(0.5))
    with pytest.warns(cd.TruncationWarning, match="beyond the proposal's grid"):
        cd.Metropolis(heavy, cd.KDPP(cd.spectral(heavy, 64), 8))


def test_arviz_reads_the_output():
    arviz = pytest.importorskip("arviz")
    groups = cd.run_chains(KEY, gibbs(), num_draws=130).to_dict()
    data = arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)
    assert data.posterior["points"].shape == (4, 130, 3, 1)
    assert float(arviz.rhat(data, var_names=["spacing"])["spacing"]) < 1.05


@pytest.mark.parametrize(
    "build",
    [
        gibbs,
        pytest.param(
            lambda: cd.BirthDeath(make_kernel(log_amplitude=2.0), 8), marks=pytest.mark.exhaustive
        ),
        pytest.param(
            lambda: cd.Metropolis(make_kernel(), cd.KDPP(cd.spectral(make_kernel(), 12), 3)),
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_blackjax_runs_the_samplers(build):
    blackjax = pytest.importorskip("blackjax")
    start = np.array([[-1.0], [0.0], [1.0]])
    last, (states, infos) = blackjax.util.run_inference_algorithm(
        KEY, build(), 20, initial_position=start
    )
    np.testing.assert_array_equal(last.position, states.position[-1])
    assert infos.is_valid.all() and len(np.unique(states.position[:, 0])) > 10


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gibbs().init(np.zeros((4, 1))), r"shape \(3, 1\)"),
        (lambda: gibbs().init([0.0, 0.0, 1.0]), "coincide"),
        (lambda: gibbs().init(), "rng_key"),
        (lambda: cd.Gibbs(make_kernel(dim=2), 2, tilt=lambda i, x: x), "one number"),
        (lambda: cd.Gibbs(make_kernel("Uniform"), 2).init([0.0, 9.0]), "outside"),
        (lambda: cd.Gibbs(make_kernel(similarity="Polynomial"), 5), "rank of 4"),
        (lambda: cd.Metropolis(make_kernel(), make_kernel()), "proposal must be"),
        (
            lambda: cd.Metropolis(
                make_kernel(), cd.KDPP(cd.spectral(make_kernel("Uniform"), 4), 3)
            ),
            "cover",
        ),
        (lambda: cd.run_chains(KEY, gibbs(), thin=0), "thin must be at least 1"),
        (
            lambda: cd.run_chains(
                KEY, gibbs(), num_chains=3, initial=np.arange(6).reshape(2, 3, 1)
            ),
            "num_chains",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
