"""Check an installation: `python .ci/check_engine.py [FOLDER]`, where FOLDER should hold the package.

An engine that is missing, or that JAX refuses, only makes a fit slower, so the usual tests could pass.
"""

import platform
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import pytest

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from agreement import assert_fit_agrees, small_data

from grasp_numpyro._sampler import native


def main() -> None:
    warnings.filterwarnings("error", ".*engine", RuntimeWarning)
    path = native.engine().path.resolve()
    folder = Path(sys.argv[1] if sys.argv[1:] else sys.prefix).resolve()
    assert path.is_relative_to(folder), f"The engine came from {path}."
    flags = Path("/proc/cpuinfo").read_text().split() if platform.machine() == "x86_64" else []
    has_avx2 = {"avx2", "fma"} <= set(flags)
    assert native.is_vectorised() == has_avx2, f"{path.name} is not the build for this processor."

    # Exceptions need the unwinder that the build was linked with.
    with pytest.raises(ValueError, match="no operation"):
        native.call_on_host("none", {}, {}, {})

    X, eta, rng = small_data()
    with mock.patch.object(jax.ffi, "ffi_call", wraps=jax.ffi.ffi_call) as calls:
        assert_fit_agrees(X, 1 + eta + rng.normal(size=len(X)))
    assert any("grasp" in call.args[0] for call in calls.call_args_list), "XLA did not call the engine."
    print(f"{path.name} gives the exact posterior on {platform.machine()} under JAX {jax.__version__}.")


if __name__ == "__main__":
    main()
