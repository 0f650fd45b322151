"""Lets `pickle` load a `Proposal` or a `Simulation` of release 0.2, which names a module of `_paper`."""

import sys

from ._analysis import proposal, simulate

sys.modules |= {f"{__name__}.proposal": proposal, f"{__name__}.simulate": simulate}
