"""A known level that is typed in another way is not a new level."""

import numpy as np
import pytest
from formula_data import design_of, frame, reloaded

from grasp_numpyro import DataWarning

SITES = ["Site10", "Site2", "10", "007", "1.5", "Zürich", "A+", "1-11", "0"]
DATA = frame(63).assign(site=SITES * 7, dose=[0.3, 0.5, 10] * 21)


@pytest.fixture(scope="module", params=["x + (1 | site)", "(x | site:h)", "site", "h:site"])
def design(request):
    return reloaded(design_of(f"y ~ {request.param}", DATA.assign(h=["u"] * 54 + ["v"] * 9)))


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        ("site10 ", "Site10"),
        ("Site 10", "Site10"),
        ("site_02", "Site2"),
        ("10.0", "10"),
        ("7", "007"),
        ("1.50", "1.5"),
        ("0.0", "0"),
        ("zurich", "Zürich"),
    ],
)
def test_a_near_match_is_named(design, typed, known):
    with pytest.raises(ValueError, match=rf"very like .*{typed}.* for '(u:)?{known}"):
        design.encode({"x": [0.0, 1.0], "site": ["Site11", typed], "h": ["u", "u"]}, "prior")


def test_other_levels_are_new(design):
    new = ["Site11", "Site1", "Site20", "Site100", "100", "1", "70", "1.05", "15", "-10", "A-", "11-1"]
    rows = design.encode({"x": np.ones(12), "site": new, "h": ["u"] * 12}, "prior")
    assert len({level.cell for level in rows.unseen}) == 12


def test_nested_levels_and_numbers():
    design = design_of("y ~ (1 | g/h) + (1 | dose)", DATA)
    with pytest.raises(ValueError, match="'a:U' for 'a:u'"):
        design.encode({"g": "a", "h": "U", "dose": 0.5})
    assert len(design.encode({"g": "d", "h": "u", "dose": 0.31}).unseen) == 3


def test_a_new_combination_of_known_levels_is_new():
    data = DATA.assign(plot=np.where(DATA.h == "u", "1.1", "1.10"))
    assert design_of("y ~ (1 | h:plot)", data).encode({"h": "u", "plot": "1.10"}).unseen


def test_similar_levels_of_a_grouping_are_reported_by_its_own_name():
    with pytest.warns(DataWarning, match="Levels of 'u v' differ only in case"):
        design_of("y ~ x + (1 | `u v`)", frame().assign(**{"u v": ["a", "A", "b"] * 20}))
