"""A call runs on the device to which its arguments are committed, set-up and all."""

import functools

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.plumbing import devices
from tests.oracles import make_kernel
from tests.tables import cases

WINDOW = cd.spatial.Window.box(0, 1)
CALLS = {
    "KDPP": lambda: cd.KDPP(make_kernel(), 3).log_prob,
    "DPP": lambda: cd.DPP(make_kernel()).log_prob,
    "intensity": lambda: cd.KDPP(make_kernel(), 3).intensity,
    "likelihood": lambda: functools.partial(cd.log_likelihood, make_kernel()),
    "ensemble": lambda: cd.ensembles.Hermite(3).log_prob,
    "spatial": lambda: cd.spatial.Process(cd.spatial.Gauss(3, 0.1), WINDOW).log_prob,
    "select": lambda: lambda x: cd.finite.select(x[None], 2),
}


@pytest.mark.parametrize("name", cases(zip(CALLS), lambda name: name in ("KDPP", "select")))
def test_code_takes_the_form_of_its_arguments_device(name, monkeypatch):
    home, call, seen = jax.devices("cpu")[-1], CALLS[name](), set()
    x = jax.device_put(np.float32([[0.1], [0.4], [0.8]]), home)
    monkeypatch.setattr(devices, "platform", lambda: seen.add(jax.default_device.value) or "cpu")
    assert call(x).devices() == {home}
    assert seen == {home}
