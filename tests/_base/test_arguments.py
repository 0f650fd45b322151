import numpy as np
import pytest

from grasp_numpyro._base.arguments import whole_number


@pytest.mark.parametrize("value", [3, np.uint8(3), 3.0])
def test_a_whole_number_becomes_an_int(value):
    assert repr(whole_number(value, "size", least=3)) == "3"


@pytest.mark.parametrize("kind", [TypeError, ValueError])
@pytest.mark.parametrize("value", [2.5, True, "3", None, np.inf, np.nan])
def test_anything_else_is_both_a_wrong_type_and_a_wrong_value(value, kind):
    with pytest.raises(kind, match="size must be a whole number of at least 0"):
        whole_number(value, "size", least=0)
