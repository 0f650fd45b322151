"""The gamma proposal fits its target closely, and sticks nowhere."""

import jax
import numpy as np
import pytest
from agreement import float64  # noqa: F401
from scipy.special import betaln, softmax

import grasp_numpyro as grasp
from grasp_numpyro._model.laws import BetaPrimeLaw
from grasp_numpyro._sampler.shapes import fit_proposal


def test_the_step_sticks_nowhere_on_a_wide_grid():
    """By quadrature over t = log a, for m values whose statistic is s, and the other shape b.

    With w = target / proposal, a chain at t leaves with probability E min(1, w(t')/w(t)). It sticks where
    that is tiny at a point that it can reach.
    """
    m, b, each = (
        axis.ravel()
        for axis in np.meshgrid(
            [1.0, 2, 3, 5, 10, 50, 500, 5000], np.geomspace(1e-3, 1e3, 13), np.geomspace(1e-6, 1e4, 16)
        )
    )
    s, u = m * each, np.linspace(-8, 8, 801)[:, None]

    @jax.jit
    def fitted():
        proposal = fit_proposal(BetaPrimeLaw(), grasp.HalfCauchy(), 0, b, m, s)
        t = proposal.mode + proposal.width * np.sinh(u) / 20
        return t, proposal.log_prob(t)

    t, log_proposal = map(np.asarray, fitted())
    a = np.exp(np.clip(t, -600, 600))
    with np.errstate(over="ignore"):
        log_target = -m * betaln(a, b) - s * a + t - np.logaddexp(0, 2 * t)
    target = softmax(log_target + np.log(np.cosh(u)), axis=0)
    proposal = np.exp(log_proposal) * np.gradient(t, axis=0)
    assert target[[0, -1]].max() < 1e-9, "The grid, which is laid about the proposal, misses the target."

    order = np.argsort(log_target - log_proposal, axis=0)
    target, proposal = (np.take_along_axis(each, order, 0) for each in (target, proposal))
    reached = target > 1e-12
    leaving = proposal[::-1].cumsum(0)[::-1] + (target.cumsum(0) - target) * proposal / np.where(
        reached, target, 1
    )
    acceptance = np.sum(target * leaving, axis=0)
    # At m·b = 1 and a tiny s the target is a long plateau, which no gamma fits and only the Cauchy covers.
    plateau = np.isclose(m * b, 1, rtol=0.1)
    assert np.median(acceptance) > 0.95
    assert acceptance[~plateau].min() > 0.5
    assert leaving[reached].min() > 1e-3


@pytest.mark.parametrize(
    "design",
    [
        "concentrated",
        "distributed",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("half", "dense")),
    ],
)
def test_acceptance_on_the_designs_of_the_paper(design):
    for snr in (0.2, 1, 5):
        data = grasp.simulate(design, snr=snr)
        idata = grasp.fit(
            data.X,
            data.y,
            groups=data.groups,
            num_warmup=200,
            num_samples=500,
            num_chains=1,
            progress_bar=False,
        )
        assert idata.sample_stats["shape_acceptance"].mean() > 0.9
