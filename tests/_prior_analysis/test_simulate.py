import numpy as np
import pytest

from grasp_numpyro import simulate


@pytest.mark.parametrize(
    ("design", "rows", "sizes", "active"),
    [
        ("concentrated", 500, [10] * 5, [1] * 5),
        ("distributed", 500, [10] * 5, [10, 0, 0, 0, 0]),
        ("half", 200, [25, 10, 10, 10, 5, 15, 5], [22, 0, 3, 8, 0, 4, 1]),
        ("Dense", 300, [30, 10, 20, 5, 15, 20], [27, 8, 18, 4, 14, 18]),
    ],
)
def test_designs_have_the_published_layout(design, rows, sizes, active):
    data = simulate(design)
    assert data.X.shape == (rows, sum(sizes))
    assert np.bincount(data.groups).tolist() == sizes
    assert np.bincount(data.groups, data.beta != 0).tolist() == active


def test_correlations_and_signal_to_noise_ratio():
    rows = 40_000
    data = simulate("half", snr=5, rows=rows)
    expected = np.where(data.groups[:, None] == data.groups, 0.8, 0.2) + 0.2 * np.eye(80)
    np.testing.assert_allclose(np.cov(data.X.T), expected, atol=4.5 * np.sqrt(2 / rows))
    signal = data.X @ data.beta
    assert signal.std() / data.sigma == pytest.approx(5, rel=4 / np.sqrt(2 * rows))
    assert (data.y - signal).std() == pytest.approx(data.sigma, rel=4 / np.sqrt(2 * rows))


def test_a_seed_fixes_all_but_the_noise_level():
    low, high, other = simulate("dense", snr=0.2), simulate("dense", snr=5), simulate("dense", seed=1)
    np.testing.assert_array_equal(low.X, high.X)
    np.testing.assert_allclose(low.y - low.X @ low.beta, 25 * (high.y - high.X @ high.beta))
    assert not np.array_equal(low.beta, other.beta)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "sparse"}, "'concentrated'"),
        ({"snr": 0}, "snr"),
        ({"snr": np.nan}, "snr"),
        ({"rows": 2.5}, "rows"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**arguments)
