"""``python -m benchmarks.device`` tells right from wrong, and survives its own rows."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.device import answers, jobs, workers
from tests.oracles import REFERENCE, bump

ROOT = Path(__file__).parents[2]


def well(clock):
    yield {"first": 1}
    yield {"second": 2}


def unwell(fault, stage, clock):
    if stage:
        yield {"first": 1}
    {"crash": lambda: os._exit(3), "hang": lambda: time.sleep(600), "raise": lambda: 1 / 0}[fault]()


@pytest.mark.exhaustive
def test_a_crash_or_a_hang_costs_only_its_own_row():
    reasons = {"crash": "status 3", "hang": "out of time", "raise": "ZeroDivisionError"}
    rows = {(f, s): [functools.partial(unwell, f, s)] for f in reasons for s in (0, 1)}
    found = dict(workers.run(rows | {"well": [well, well]}, 2, 20))
    assert found.pop("well") == [{"first": 1, "second": 2}] * 2
    assert found.keys() == rows.keys()
    assert all(reasons[fault] in task["error"] for (fault, _), (task,) in found.items())


def test_the_answers_match_the_reference_values():
    rule, exact = answers.bell(), REFERENCE["Gaussian-Gaussian-2"]["kdpp"]
    found = answers.moments(rule.matrix(answers.gaussian(0.5)), bump(rule.nodes), 20)
    np.testing.assert_allclose(found, [exact["mean_S"], exact["var_S"]], rtol=2e-3)


@pytest.mark.optimised
def test_a_row_passes_and_rejects_independent_points():
    job = jobs.spectral(4096, 1.0)
    sets = np.asarray(job.call())
    dealt = np.random.default_rng(0).permutation(sets.reshape(-1, 2)).reshape(sets.shape)
    assert job.check(sets).is_right and not job.check(dealt).is_right
    assert not job.check(np.where(sets == sets.max(), np.nan, sets)).is_right


FITS = {"fit", "spatial_fit"}  # They are given no scale.


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.lenient
@pytest.mark.parametrize("name", [name for name in jobs.JOBS if name not in FITS])
def test_a_row_fails_with_a_wrong_scale(name):
    job = jobs.JOBS[name](4096, 1.1)
    assert not job.check(jax.device_get(job.call())).is_right


@pytest.mark.exhaustive
@pytest.mark.parametrize("error, status, word", [("1", 0, "ok"), ("1.1", 1, "FAILED")])
def test_the_command_and_its_exit_status(error, status, word):
    command = [sys.executable, "-m", "benchmarks.device", "ensemble", "--error", error]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == status and f"| `ensemble` | {word}" in result.stdout
