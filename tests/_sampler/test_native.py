"""The native sweep is built and in use, each build is right, and the package works without it."""

import sys
from functools import cache
from importlib import import_module

import composed_models
import jax
import numpy as np
import pytest
from agreement import assert_fit_agrees, float64, small_data  # noqa: F401
from numpyro import handlers

import grasp_numpyro as grasp
from grasp_numpyro._sampler import native

X, ETA, RNG = small_data()
Y = 1 + ETA + RNG.normal(size=len(X))
BUILD = "grasp_numpyro._sampler._native_{}"


@pytest.fixture(params=["generic", "avx2"])
def build(request, monkeypatch):
    name = request.param
    # The first call registers the target, so it must come before that is renamed.
    assert native.is_available()
    if name == "avx2" and not import_module(BUILD.format("generic")).has_avx2():
        pytest.skip("This processor lacks AVX2.")
    jax.ffi.register_ffi_target(name, import_module(BUILD.format(name)).handler(), platform="cpu")
    monkeypatch.setattr(native, "_TARGET", name)


def test_a_default_fit_runs_on_each_build_and_is_right(build, sweep):
    assert_fit_agrees(X, Y)
    assert sweep


def calls_native(model):
    kernel = grasp.ShrinkageGibbs(model)
    arguments = X[:, :3], list("aab"), X[:, 3:], Y

    def step(key):
        return kernel.sample(kernel.init(key, 10, None, arguments, {}), arguments, {})

    return native._TARGET in str(jax.make_jaxpr(step)(jax.random.key(0)))


def test_a_composed_model_runs_on_it():
    assert calls_native(composed_models.two_terms)


@pytest.mark.parametrize(
    ("held", "served"),
    [
        ({"genes.tau": 0.3, "genes.a_local": np.array([0.2, 2.0])}, True),
        ({"genes.log_delta": np.zeros(2)}, False),
    ],
    ids=["shapes_and_tau", "scales"],
)
def test_it_serves_conditioned_sites_unless_they_are_scales(held, served):
    assert calls_native(handlers.condition(composed_models.two_terms, held)) == served


def test_without_it_a_fit_warns_and_is_still_right(own_programs, monkeypatch):
    monkeypatch.setitem(sys.modules, BUILD.format("generic"), None)
    monkeypatch.setattr(native, "is_available", cache(native.is_available.__wrapped__))
    monkeypatch.setattr(native, "sweep", pytest.fail)
    with pytest.warns(RuntimeWarning, match="compiled sweep is not available") as caught:
        assert_fit_agrees(X, Y)
    assert sum("compiled sweep" in str(each.message) for each in caught) == 1
