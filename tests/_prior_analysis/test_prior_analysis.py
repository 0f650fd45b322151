"""Correlations and densities of the priors, against simulation and closed forms."""

import numpy as np
import numpyro.distributions as dist
import prior_figures
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import grasp_numpyro as grasp

SIZE = 200_000


@pytest.mark.parametrize(
    ("prior", "group", "local"),
    [
        (grasp.GRASP(0.3, 2, 1.5, 0.8), stats.betaprime(1.5, 0.8), stats.betaprime(0.3, 2)),
        (grasp.GIGG("1/n", 2), stats.gamma(1 / 4), stats.invgamma(2)),
        (grasp.GroupHorseshoePlus(), stats.betaprime(0.5, 0.5), stats.betaprime(0.5, 0.5)),
    ],
)
def test_the_correlation_matches_simulation(prior, group, local):
    rng = np.random.default_rng(0)
    pairs = np.log(group.rvs((40, 1, 5000), rng) * local.rvs((40, 2, 5000), rng))
    batches = [np.corrcoef(pair)[0, 1] for pair in pairs]
    assert grasp.prior_correlation(prior, rows=4) == pytest.approx(
        np.mean(batches), abs=4 * stats.sem(batches)
    )


def test_a_missing_level_gives_zero_or_one():
    assert grasp.prior_correlation(grasp.GroupOnlyHorseshoe()) == 1
    assert grasp.prior_correlation(grasp.Horseshoe(tau="truncated")) == 0
    assert grasp.prior_correlation(grasp.NBP()) == 0


def trigamma(x):
    return special.polygamma(1, x)


def test_shapes_for_each_group_give_a_correlation_for_each():
    prior = grasp.GIGG(1.0, [1, 3])
    np.testing.assert_allclose(
        grasp.prior_correlation(prior), [0.5, trigamma(1) / (trigamma(1) + trigamma(3))]
    )
    assert grasp.prior_correlation(grasp.GRASP(a_local=[1, 2, 3]), draws=7).shape == (7, 3)


def test_the_distribution_under_hyperpriors_matches_simulation():
    rng = np.random.default_rng(0)
    prior = grasp.GRASP(a_local=dist.Gamma(2.0, 1.0), b_group=grasp.HalfCauchy(25))
    group = trigamma(stats.halfcauchy.rvs(0, [1, 25], (20_000, 2), random_state=rng)).sum(axis=1)
    local = trigamma(rng.gamma(2, size=20_000)) + trigamma(
        stats.halfcauchy.rvs(size=20_000, random_state=rng)
    )
    assert stats.ks_2samp(grasp.prior_correlation(prior, draws=SIZE), group / (group + local)).pvalue > 1e-3


def horseshoe(beta):
    return special.exp1(beta**2 / 2) * np.exp(beta**2 / 2) / np.sqrt(2 * np.pi**3)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (grasp.Horseshoe(), horseshoe),
        (grasp.GroupOnlyHorseshoe(), horseshoe),
        (grasp.GIGG(0.5, 0.5), horseshoe),
        (grasp.BayesianLasso(), stats.laplace(scale=2**-0.5).pdf),
        (grasp.StudentT(3), stats.t(3).pdf),
        (grasp.Ridge(), stats.norm.pdf),
    ],
)
def test_the_density_of_beta_matches_closed_forms(prior, exact):
    beta = np.array([[0, 1e-4, -0.3], [1, -2.5, 6]])
    np.testing.assert_allclose(grasp.prior_density(prior, beta), exact(beta), rtol=1e-3)


def test_a_tiny_shape_keeps_the_density_accurate():
    beta = np.array([0.01, 1, 30])
    product = grasp.prior_density(grasp.GIGG("1/n", 0.05), beta, rows=500)
    np.testing.assert_allclose(product, grasp.prior_density(grasp.NBP(0.002, 0.05), beta), rtol=1e-3)


def test_the_density_of_a_log_scale_is_exact():
    x = np.linspace(-5, 3, 9)
    for of, law in (("log_lambda", stats.invgamma(2)), ("log_delta", stats.gamma(0.3))):
        exact = 2 * np.exp(2 * x) * law.pdf(np.exp(2 * x))
        np.testing.assert_allclose(grasp.prior_density(grasp.GIGG(0.3, 2), x, of=of), exact, rtol=1e-10)


def test_learned_shapes_are_averaged_over():
    x = np.array([-4, -1, 0, 2.0])

    def given(b):
        return stats.halfcauchy.pdf(b) * 2 * np.exp(2 * x) * stats.betaprime.pdf(np.exp(2 * x), 1, b)

    exact = integrate.quad_vec(given, 0, np.inf)[0]
    np.testing.assert_allclose(grasp.prior_density(grasp.NEG(), x, of="log_lambda"), exact, rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: grasp.prior_correlation(grasp.GRASP()), "draws="),
        (lambda: grasp.prior_correlation(grasp.GRASP(), draws=0), "draws.*at least 1"),
        (lambda: grasp.prior_correlation(grasp.GIGG(b=1)), "rows="),
        (lambda: grasp.prior_correlation(grasp.Ridge()), "neither"),
        (lambda: grasp.prior_density(grasp.Horseshoe(), 1, of="log_delta"), "no log_delta"),
        (lambda: grasp.prior_density(grasp.Horseshoe(), 1, of="tau"), "'beta'"),
        (lambda: grasp.prior_density(grasp.Horseshoe(), np.nan), "finite"),
        (lambda: grasp.prior_density(grasp.GRASP(a_local=[1, 2]), 1), "group to group"),
        (lambda: grasp.plot_prior(grasp.Horseshoe(), of="tau"), "'correlation'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_plot_draws_the_density_and_keeps_labels_as_text():
    figure = Figure()
    ax = grasp.plot_prior({r"_costs $\x and $": grasp.Horseshoe()}, ax=figure.subplots())
    figure.draw_without_rendering()
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, stats.hypsecant.pdf(x))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"_costs $\x and $"]


def test_the_correlation_figure_shows_the_modes_that_the_paper_describes():
    usual, pinned, wide, mixed = (ax.lines[0].get_ydata()[::2] for ax in prior_figures.correlations().axes)
    assert min(usual[0], usual[-1]) > 5 * usual[25]
    assert pinned[25] == pytest.approx(51, rel=1e-3)
    assert wide[25] > usual[25]
    assert min(mixed[0], mixed[25], mixed[-1]) > 1.5 * max(mixed[10], mixed[40])


@pytest.mark.slow
def test_the_example_writes_three_figures(tmp_path):
    prior_figures.main([str(tmp_path)])
    assert len(list(tmp_path.glob("prior-*.png"))) == 3


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 6))
    return X, X[:, 0] + rng.normal(size=60)


SHORT = {"num_warmup": 20, "num_samples": 30, "num_chains": 2, "progress_bar": False}
unmixed = pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")


@unmixed
def test_the_posterior_correlation_is_the_formula_at_each_draw(data):
    idata = grasp.fit(*data, groups=list("bbbaac"), **SHORT)
    found = grasp.posterior_correlation(idata)
    assert found.sizes == {"chain": 2, "draw": 30, "group": 3}
    draw = idata.posterior.isel(chain=1, draw=7).sel(group="a")
    fixed = grasp.GRASP(*(float(draw[name]) for name in ("a_local", "b_local", "a_group", "b_group")))
    assert float(found.sel(group="a")[1, 7]) == pytest.approx(grasp.prior_correlation(fixed))
    with pytest.raises(ValueError, match="did not keep"):
        grasp.posterior_correlation(grasp.fit(*data, groups=list("bbbaac"), store=["beta"], **SHORT))


@pytest.mark.slow
@unmixed
def test_the_posterior_correlation_under_product_overlap(data):
    groups = grasp.Groups.from_labels(list("aaabbb"), list("xxyxyy"))
    idata = grasp.fit(*data, groups=groups, prior=grasp.GRASP([0.5, 2], 1, 1, 1), **SHORT)
    a, b = trigamma([0.5, 2]) + trigamma(1)
    local = np.array([a, b, (2 * a + b) / 3, (a + 2 * b) / 3])
    np.testing.assert_allclose(grasp.posterior_correlation(idata)[0, 0], 1 / (1 + local / (2 * trigamma(1))))
