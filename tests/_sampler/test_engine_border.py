"""Each build and route of the engine is right, bad arguments are errors, and a fit works without it."""

import shutil
from functools import cache

import composed_models
import jax
import numpy as np
import pytest
from agreement import assert_fit_agrees, float64, small_data  # noqa: F401
from engine_builds import SOURCES
from engine_steps import ADDED, Regression
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers

import grasp_numpyro as grasp
from grasp_numpyro._sampler import native

X, ETA, RNG = small_data()
Y = 1 + ETA + RNG.normal(size=len(X))
SHORT = {"groups": list("aabb"), "num_warmup": 20, "num_samples": 20, "num_chains": 1, "progress_bar": False}
pytestmark = pytest.mark.engine


@pytest.mark.parametrize("variant", ["generic", "avx2"])
def test_a_default_fit_runs_on_each_build_and_is_right(variant, schedules, monkeypatch):
    if variant == "avx2" and not native.has_avx2():
        pytest.skip("This processor lacks AVX2.")
    build = native.load_build(variant)
    monkeypatch.setattr(native, "engine", lambda: build)
    assert_fit_agrees(X, Y)


def test_the_route_through_the_host_gives_the_same_draws(own_programs, monkeypatch):
    """It is the route from a GPU, and from a JAX that refuses the build's headers."""
    regression = Regression("crossed")
    state, y = jax.tree.map(lambda x: x[:3], regression.draw_with_data(np.random.default_rng(0), 20))

    def run():
        sweep = jax.vmap(lambda key, state, y: regression.sweep(ADDED, key, *state, y)[:2])
        arguments = jax.random.split(jax.random.key(0), 3), state, y
        return jax.jit(sweep)(*arguments), "callback" in str(jax.make_jaxpr(sweep)(*arguments))

    direct, direct_calls_back = run()
    with monkeypatch.context() as patch:
        # With a GPU both routes are traced, and a program that is placed on the CPU takes the direct one.
        patch.setattr(jax, "default_backend", lambda: "gpu")
        beside_a_gpu, may_call_back = run()
    monkeypatch.setattr(native, "_xla_target", lambda module: None)
    through_host, calls_back = run()
    assert calls_back and may_call_back and not direct_calls_back
    jax.tree.map(np.testing.assert_array_equal, beside_a_gpu, direct)
    jax.tree.map(np.testing.assert_array_equal, through_host, direct)
    # Chains run in threads, and the callback in yet another.
    assert np.isfinite(grasp.fit(X, Y, **SHORT | {"num_chains": 2}).posterior["beta"]).all()


@pytest.mark.parametrize(
    "held",
    [{}, {"genes.tau": 0.3, "genes.a_local": np.array([0.2, 2.0])}, {"genes.log_delta": np.zeros(2)}],
    ids=["nothing", "shapes_and_tau", "scales"],
)
def test_a_composed_model_runs_on_it_whatever_is_conditioned_on(held):
    kernel = grasp.ShrinkageGibbs(handlers.condition(composed_models.two_terms, held))
    arguments = X[:, :3], list("aab"), X[:, 3:], Y

    def step(key):
        return kernel.sample(kernel.init(key, 10, None, arguments, {}), arguments, {})

    assert "grasp_numpyro__engine" in str(jax.make_jaxpr(step)(jax.random.key(0)))
    assert kernel.algorithm["sweep"] == "engine"


def test_without_it_a_fit_warns_and_runs_the_sweep_of_the_paper(own_programs, monkeypatch, tmp_path):
    """A build of other sources is as good as none."""
    papers = grasp.fit(X, Y, sampler="paper", **SHORT)
    (shutil.copytree(SOURCES, tmp_path / "cpp") / "new.hpp").write_text("// changed")
    monkeypatch.syspath_prepend(native.engine().path.parents[2])
    monkeypatch.setattr(native, "_FOLDER", tmp_path)
    for name in ("engine", "_load_error"):
        monkeypatch.setattr(native, name, cache(getattr(native, name).__wrapped__))
    with pytest.warns(RuntimeWarning, match="engine is not available.*built from other sources"):
        idata = grasp.fit(X, Y, **SHORT)
    assert idata.posterior.attrs["sweep"] == "paper"
    np.testing.assert_array_equal(idata.posterior["beta"], papers.posterior["beta"])


def test_a_processor_without_fma_gets_the_generic_build(monkeypatch):
    monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"found": ["AVX2"]}})
    assert native.engine.__wrapped__().path.name.startswith("_engine_generic")


def test_a_build_that_cannot_be_loaded_is_passed_over(monkeypatch, tmp_path):
    path = native.load_build("generic").path
    shutil.copytree(SOURCES, tmp_path / "cpp")
    (tmp_path / path.name).write_text("damaged")
    monkeypatch.setattr(native, "_FOLDER", tmp_path)
    monkeypatch.setattr("sys.path", [str(path.parents[2])])
    assert native.load_build("generic").path == path
    monkeypatch.setattr("sys.path", [])
    with pytest.raises(ImportError, match="cannot be loaded"):
        native.load_build("generic")


@pytest.fixture(scope="module")
def valid_call():
    """The settings, inputs and outputs of a sweep that reads every kind of argument, by dotted name."""
    regression, calls = Regression("crossed", "hyperpriors", "new_law", fixed=1), []
    state, y = jax.tree.map(lambda x: x[0], regression.draw_with_data(np.random.default_rng(0), 20))

    def record(*call):
        calls.append([native._flatten(part) for part in call[1:]])
        return native.call_on_host(*call)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "call", record)
        regression.sweep(
            ADDED._replace(shapes=True, scales=True, final_draw=True), jax.random.key(0), *state, y, 5.0
        )
    return dict(zip(("settings", "inputs", "outputs"), calls[0], strict=True))


def changed(call, part, name, change):
    return call | {part: call[part] | {name: change(np.asarray(call[part][name]))}}


MISTAKES = [
    ("inputs", "z", lambda x: None, "'z' is missing"),
    ("settings", "schedule.passes", lambda x: None, "'schedule.passes' is missing"),
    ("settings", "schedule.passes", lambda x: 1.0, "'schedule.passes' must be int32"),
    ("settings", "schedule.rounds", lambda x: -1, "'schedule.rounds' holds -1"),
    ("settings", "schedule.reversible", lambda x: True, "rules out the paper's updates"),
    ("inputs", "system.columns", lambda x: x.astype(np.float32), "'system.columns' must be float64"),
    ("inputs", "z", lambda x: x.astype(x.dtype.newbyteorder()), "'z' must be float64"),
    ("inputs", "system.columns", lambda x: x[1:], "'system.columns' has .* values, not"),
    ("inputs", "hierarchy1.local", lambda x: x[1:], "'hierarchy1.local' has 12 values, not 13"),
    ("outputs", "z", lambda x: x[1:], "'z' has .* values, not"),
    ("inputs", "hierarchy0.layers", lambda x: x + 2, "'hierarchy0.layers' holds 6, outside 0 to 5"),
    ("inputs", "hierarchy0.layers", lambda x: x[::-1], "does not start with the partition"),
    ("inputs", "relevance", lambda x: x * np.nan, "'relevance' must lie between"),
    ("settings", "hierarchy0.copies", lambda x: 50, "exceeds the number of coefficients"),
    (
        "settings",
        "hierarchy1.tau.log_density.first",
        lambda x: x + 100,
        "reads a register before it is written",
    ),
]


@pytest.mark.parametrize(("part", "name", "change", "message"), MISTAKES)
def test_a_bad_argument_is_named(valid_call, part, name, change, message):
    call = changed(valid_call, part, name, change)
    with pytest.raises(ValueError, match=message):
        native.call_on_host("sweep", **call)


def test_the_same_error_comes_through_xla(valid_call):
    call = changed(valid_call, "inputs", "hierarchy0.layers", lambda x: x + 2)
    with pytest.raises(Exception, match=r"'hierarchy0\.layers' holds 6"):
        jax.block_until_ready(native.call("sweep", **call))
    with pytest.raises(ValueError, match="no operation 'swap'"):
        native.call_on_host("swap", {}, {}, {})


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_any_damaged_argument_gives_a_result_or_an_error(valid_call, data):
    """A crash ends the test run, and under the sanitizers so does any read out of bounds."""
    part = data.draw(st.sampled_from(["settings", "inputs"]))
    name = data.draw(st.sampled_from(sorted(valid_call[part])))
    values = np.array(valid_call[part][name]).ravel()
    if data.draw(st.booleans()) or not values.size:
        values = np.resize(values, data.draw(st.integers(0, values.size + 2)))
    else:
        numbers = [np.nan, np.inf, -np.inf, 0, -1, 1e300] if values.dtype.kind == "f" else [0, 1, 2, 3, 7, 40]
        values[data.draw(st.integers(0, values.size - 1))] = data.draw(st.sampled_from(numbers))
    try:
        found = native.call_on_host("sweep", **changed(valid_call, part, name, lambda _: values))
    except ValueError as error:
        assert "The engine's argument '" in str(error)
    else:
        assert found.keys() == valid_call["outputs"].keys()
