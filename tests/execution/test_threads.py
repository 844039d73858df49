"""The threads and the bar of an eager call."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.execution import chains, draws, progress
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.threads import is_threadsafe, share_out
from contdpp_jax.numerics import streams
from contdpp_jax.routes.walk.target import target_of
from tests.execution import pairs
from tests.models import MODELS
from tests.oracles import make_kernel

KEY = jax.random.key(0)


def seen_by_two_threads(look):
    """What ``look`` gives in the caller's thread and in a helper."""
    seen, both = {}, threading.Barrier(2, timeout=60)

    def work(job, stop):
        seen[threading.get_ident()] = look()
        both.wait()

    share_out(work, range(2), 2, lambda: True)
    assert len(seen) == 2
    return list(seen.values())


@pytest.fixture(autouse=True)
def _small_batches_use_threads_too(monkeypatch):
    monkeypatch.setattr(draws, "_LEAST_WORK", 1)


@pytest.mark.parametrize(
    "name, value",
    [
        ("disable_jit", True),
        ("debug_nans", True),
        ("enable_x64", True),
        ("default_matmul_precision", "bfloat16"),
        ("numpy_rank_promotion", "warn"),
        ("log_compiles", True),
    ],
)
def test_helpers_take_the_callers_settings(name, value):
    with getattr(jax, name)(value):
        assert seen_by_two_threads(lambda: jax.config.values[f"jax_{name}"]) == [value] * 2


def test_work_that_is_not_safe_stays_in_the_callers_thread():
    threads = []
    share_out(lambda job, stop: threads.append(threading.get_ident()), range(50), 4, lambda: False)
    assert threads == [threading.get_ident()] * 50


@pytest.mark.exhaustive
def test_draws_under_disable_jit_and_debug_nans():
    points = pairs.sample(KEY, 2.0, 40)
    with jax.disable_jit():
        np.testing.assert_array_equal(pairs.sample(KEY, 2.0, 40), points)
    process = cd.KDPP(MODELS["Matern"].kernel(), 4)
    with jax.debug_nans(True):
        assert np.isfinite(process.sample(KEY, 100)).all()


FUNCTIONS = {
    "plain": (jnp.tanh, True),
    "one factorisation": (lambda x: jnp.linalg.cholesky(x[0]), True),
    "a batch of them": (jnp.linalg.cholesky, False),
    "inside a loop": (lambda x: jax.lax.map(jnp.linalg.inv, x[None]), False),
    "a callback": (lambda x: jax.pure_callback(np.abs, x, x), False),
    "printing": (lambda x: jax.debug.print("{}", x), False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_threads_may_run(name):
    function, is_safe = FUNCTIONS[name]
    assert is_threadsafe(function, np.ones((2, 3, 3), np.float32)) == is_safe


@pytest.mark.exhaustive
def test_the_built_in_samplers_may_use_every_core():
    seeds, route = (
        streams.seeds(KEY, (8,)),
        cd.KDPP(MODELS["Matern"].kernel(), 4, route="walk")._route.snapshot(),
    )
    assert is_threadsafe(draws._programs, route.walk(target_of(route.kernel)), seeds, lanes=4)
    for sampler in (cd.Gibbs(make_kernel(dim=2), 3), cd.BirthDeath(make_kernel(), 5)):
        chain = sampler._chain()
        assert is_threadsafe(chains._programs, chain, seeds, None, room=2, options=Options())


def test_a_log_gets_few_frames(capsys, monkeypatch):
    clock = iter(np.arange(0, 1e4, 0.05))
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    with progress.progress_bar(1000, True, "set") as bar:
        for _ in range(2000):
            bar.add(0.5)
    frames = capsys.readouterr().err.split("\r")[1:]
    assert 3 <= len(frames) <= 10 and "100%" in frames[-1]
