import os
import tempfile
from functools import lru_cache

import pytest


def pytest_configure(config):
    # Most tests run short chains on purpose. `pytest.warns` still sees the warning.
    config.addinivalue_line("filterwarnings", "ignore::grasp_numpyro.ConvergenceWarning")
    # xdist's workers inherit the environment, so what one compiles in this run the others reuse.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory(prefix="grasp-jax-")
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture
def house():
    """X, y and groups in the shape that most tests share, so that it compiles once."""
    from house_data import GROUPS, house_data

    return *house_data(), GROUPS


@pytest.fixture
def own_programs(monkeypatch):
    """For a test that changes the sweep: it neither reuses compiled chains nor leaves any behind."""
    from grasp_numpyro._running import chain

    monkeypatch.setattr(chain, "program_for", lru_cache(chain.program_for.__wrapped__))


@pytest.fixture
def schedules(monkeypatch, own_programs):
    """The schedules with which the engine is called. The test must reach it."""
    from grasp_numpyro._sampler import engine

    seen, call = [], engine.sweep

    def recorded(key, schedule, *rest, **options):
        seen.append(schedule)
        return call(key, schedule, *rest, **options)

    monkeypatch.setattr(engine, "sweep", recorded)
    yield seen
    assert seen, "The engine did not run."
