"""Loading the build of `native/` that suits this processor."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import jax

_BUILD = "grasp_numpyro._sampler._native_{}"
# Beyond this many columns the native cross-products outgrow the caches, and BLAS is faster.
_WIDEST_PRODUCT = 320


def load() -> ModuleType:
    """The fastest build that can run here. It is an ImportError if none was made."""
    generic = import_module(_BUILD.format("generic"))
    if generic.has_avx2() and find_spec(_BUILD.format("avx2")):
        return import_module(_BUILD.format("avx2"))
    return generic


def has_fast_products(width: int) -> bool:
    """Whether the native cross-products of so many columns are worth calling."""
    return width <= _WIDEST_PRODUCT and _has_avx2_build()


@cache
def _has_avx2_build() -> bool:
    try:
        return load() is not import_module(_BUILD.format("generic"))
    except ImportError:
        return False


@cache
def products_target() -> str | None:
    """The name under which XLA calls the cross-products, or None if it cannot."""
    name = "grasp_numpyro_products"
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.ffi.register_ffi_target(name, load().products_handler(), platform="cpu")
    except jax.errors.JaxRuntimeError:
        return None
    return name
