import jax
import numpy as np
import numpyro
import pytest
from numpyro import infer

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests import oracles

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "quality", oracles.cases([["Uniform"], ["Gaussian"]], lambda q: q == "Uniform")
)
def test_as_a_prior(quality):
    process = cd.KDPP(cd.spectral(oracles.make_kernel(quality), 12), 3)

    def model():
        numpyro.sample("x", KDPPDistribution(process))

    oracles.assert_own_law(process, infer.Predictive(model, num_samples=2000)(KEY)["x"])
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    oracles.assert_own_law(process, mcmc.get_samples()["x"].reshape(40, 100, 3, 1))


def test_it_is_a_pytree_that_knows_about_rsample():
    smooth, rough = (
        KDPPDistribution(cd.KDPP(cd.spectral(oracles.make_kernel(similarity=s), 4), 3))
        for s in ("Gaussian", "Polynomial")
    )
    assert smooth.has_rsample and not rough.has_rsample
    x = np.array([[-1.0], [0.0], [1.0]])
    np.testing.assert_allclose(
        jax.jit(lambda d: d.expand([2]).log_prob(x))(smooth), [smooth.log_prob(x)] * 2, rtol=1e-5
    )
