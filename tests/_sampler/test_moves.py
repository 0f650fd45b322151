"""A fit names the moves that it makes, and no others."""

import pytest
from agreement import float64, small_data  # noqa: F401
from invariance import groups_of
from oracle import Hierarchy
from problems import make_problem

import grasp_numpyro as grasp
from grasp_numpyro._running.chain import Chain

pytestmark = pytest.mark.engine


@pytest.mark.parametrize(
    ("prior", "grouped", "mirrored"),
    [
        (grasp.GRASP(), True, True),
        (grasp.GRASP(), False, True),
        (grasp.GRASP(tau=1.0), True, True),
        (grasp.GRASP(tau=1.0), False, False),
        (grasp.GRASP(a_local=0.5), True, False),
    ],
)
def test_mirror_moves_need_both_local_shapes_and_the_scale_above_them_to_be_free(prior, grouped, mirrored):
    X, y, _ = small_data()
    groups = groups_of(Hierarchy()) if grouped else None
    moves = Chain(make_problem(X, y, groups, prior), "auto", 500).algorithm()["moves"]
    assert ("mirror moves" in moves) == mirrored
