"""NumPy arrays that JAX uses in place on a CPU. It copies any that start off a 64-byte boundary."""

import math
from typing import Any

import numpy as np

_ALIGNMENT = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
