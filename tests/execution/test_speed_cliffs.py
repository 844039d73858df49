"""What makes calls slow, counted and not timed: compilations, nested loops and silent waits."""

import _thread
import itertools
import re
import signal
import threading

import chex
import jax
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.execution.policy import Policy
from contdpp_jax.plumbing import transforms
from tests import oracles
from tests.models import MODELS
from tests.oracles import make_kernel

KEY = jax.random.key(0)
SOURCES = {
    "Gaussian": lambda s: make_kernel(dim=2, scale=s),
    "open rank": lambda s: cd.spectral(make_kernel(dim=2, scale=s)),
    "line": lambda s: cd.spectral(make_kernel(scale=s)),
    "box": lambda s: make_kernel("Uniform", dim=2, scale=s),
    "open box": lambda s: cd.spectral(make_kernel("Uniform", dim=2, scale=s)),
    "nystrom": lambda s: cd.nystrom(KEY, make_kernel(scale=s), 12),
    "rff": lambda s: cd.rff(KEY, make_kernel(scale=s), 24),
    "walk": MODELS["Matern"].kernel,
    "function": MODELS["Function"].kernel,
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_new_batch_size_or_a_near_scale_compiles_nothing(name, compilations):
    def draw(scale, shape):
        return cd.KDPP(SOURCES[name](scale), 4).sample(KEY, shape)

    first = draw(0.5, (100,))
    compilations.clear()
    for shape in (7, (3, 5), 1025, *([()] if name != "function" else [])):
        points = np.asarray(draw(0.5, shape)).reshape(-1, *first.shape[1:])
        np.testing.assert_array_equal(points[:100], np.asarray(first)[: len(points)])
    for scale in (0.4, 0.6):
        draw(scale, (100,))
    assert not compilations


@pytest.mark.parametrize("name", ["line", "nystrom", "rff", "walk"])
def test_vmap_over_keys_is_the_batchs_own_program(name):
    process = cd.KDPP(SOURCES[name](0.5), 3)

    def loops(function, argument):
        """The types that each loop carries."""
        text = jax.jit(function).lower(argument).as_text()
        return sorted(re.findall(r"stablehlo\.while\(.*\) : (.*)", text))

    batch = loops(lambda key: process.sample(key, 256), KEY)
    assert batch and loops(jax.vmap(process.sample), jax.random.split(KEY, 256)) == batch


@pytest.mark.parametrize("dim, dtype", [(1, "float64"), (2, "float32")], indirect=["dtype"])
def test_a_laplacian_nystrom_has_a_tight_majorant_and_its_law(dim, dtype):
    from contdpp_jax.spectra.spectrum import as_expansion

    spectrum = cd.nystrom(KEY, make_kernel(similarity="Laplacian", dim=dim), 24)
    span = as_expansion(spectrum).functions.span(
        np.arange(12, 18, dtype=np.int32), np.ones(6, bool)
    )
    assert span.mass < 4 * 6
    for process in (cd.KDPP(spectrum, 6), cd.KDPP(spectrum, 6).condition(np.zeros((1, dim)))):
        oracles.assert_own_law(process, process.sample(KEY, (6000,)))


@pytest.mark.parametrize("thin, most", [(1, 5), (3, 7), (7, 3)])
def test_short_stretches_do_not_change_a_run(thin, most, monkeypatch):
    sampler = cd.BirthDeath(make_kernel(log_amplitude=2.0), 5)

    def run():
        chains = cd.run_chains(KEY, sampler, num_draws=9, burn_in=11, thin=thin)
        return chains.points, chains.info.at_capacity

    whole = run()
    monkeypatch.setattr(Policy, "steps_in_stretch", lambda *_: most)
    chex.assert_trees_all_equal(run(), whole)


LONG = {
    "spectrum": lambda n: cd.KDPP(make_kernel(), 4).sample(KEY, 1000 * n, progress=True),
    "walk": lambda n: cd.KDPP(MODELS["Matern"].kernel(), 4).sample(KEY, 1000 * n, progress=True),
    "thinned": lambda n: cd.run_chains(
        KEY, cd.BirthDeath(make_kernel(), 64), num_draws=1, thin=n, progress=True
    ),
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", LONG)
def test_a_long_call_shows_progress_and_stops_on_ctrl_c(name, capsys, monkeypatch):
    from tqdm import tqdm

    LONG[name](1)
    assert "100%" in capsys.readouterr().err
    threads, shares, update = threading.active_count(), [], tqdm.update

    calls = itertools.count()

    def interrupt_once(bar, n=1):
        update(bar, n)
        shares.append(bar.n / bar.total)
        if next(calls) == 1:
            _thread.interrupt_main()

    monkeypatch.setattr(tqdm, "update", interrupt_once)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    try:
        with pytest.raises(KeyboardInterrupt):
            LONG[name](2000)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert max(shares) < 0.5 and threading.active_count() <= threads


def test_scores_in_blocks_are_the_same(monkeypatch):
    from contdpp_jax.routes import base

    process = cd.KDPP(cd.spectral(make_kernel(), 12), 3)
    x = np.asarray(process.sample(KEY, (5, 5)))
    whole = process.log_prob(x)
    monkeypatch.setattr(base, "_SCORED_AT_ONCE", 9 * 4)
    np.testing.assert_allclose(process.log_prob(x), whole, atol=1e-5)


def test_a_compiler_option_that_is_unknown_is_left_out(monkeypatch):
    monkeypatch.setitem(transforms._BRIEF, "xla_no_such_option", True)
    assert transforms.call_unoptimised(transforms.compiled()(lambda x: 2 * x), True, 3.0) == 6
