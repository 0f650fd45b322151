"""A kill at the worst moment for a checkpoint. Only for a process that a test has started."""

import os
import signal

from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import checkpoint as _checkpoint


def die_in_third_write():
    """Kill this process when its third block of draws is inserted, and the states that follow it are not."""
    pack, blocks = _checkpoint._pack, []

    def pack_or_die(arrays):
        if len(blocks) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        if "beta" in arrays:
            blocks.append(arrays)
        return pack(arrays)

    _checkpoint._pack, _blocks._BLOCK_SECONDS = pack_or_die, 0
