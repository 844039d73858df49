"""What every kind of process shares."""

import jax
import pytest

import contdpp_jax as cd

KEY = jax.random.key(0)


def kernel():
    return cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))


def spatial():
    return cd.spatial.Process(cd.spatial.Gauss(2.0, 0.1), cd.spatial.Window.box(0, 1))


@pytest.mark.parametrize(
    ("build", "size", "is_pathwise"),
    [
        (lambda: cd.KDPP(kernel(), 3), 3, True),
        (lambda: cd.DPP(kernel()), None, False),
        (lambda: cd.ensembles.Hermite(4), 4, True),
        (spatial, None, False),
    ],
    ids=["KDPP", "DPP", "ensemble", "spatial"],
)
def test_a_process_describes_its_draws(build, size, is_pathwise):
    process = build()
    assert (process.fixed_size, process.has_pathwise_gradient) == (size, is_pathwise)
    draws = process.sample(KEY, (2, 3))
    assert isinstance(draws, cd.PointSet) == (size is None)
    assert draws.shape == (2, 3, size or process.max_points, process.dim)
    with pytest.raises(ValueError, match="method must be one of"):
        process.sample(KEY, method="exact")
