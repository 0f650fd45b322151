"""Tables and plots of many groups of many sizes, with names as long as those of gene sets."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known_draws import around, result
from numpy.testing import assert_allclose
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._running import mixing

SIZES = [3, 1, 230, 3, 2, 1, 25, 3, 2, 210]
NAMES = [f"GOBP_POSITIVE_REGULATION_OF_PROCESS_{g}_OF_A_SIGNALING_PATHWAY" for g in range(len(SIZES))]


def gene_sets(as_design=np.asarray, rows=40):
    rng = np.random.default_rng(0)
    sets = [rng.choice(260, size, replace=False) for size in SIZES]
    sets = np.split(np.unique(np.concatenate(sets), return_inverse=True)[1], np.cumsum(SIZES)[:-1])
    members = {name: sorted(own.tolist()) for name, own in zip(NAMES, sets, strict=True)}
    count = max(map(max, sets)) + 1
    X = (rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1))) * (rng.random((rows, count)) < 0.5)
    draws = around(np.zeros(count)) | {
        "beta": rng.standard_t(3, (200, count)),
        "log_lambda": rng.normal(size=(200, sum(SIZES))),
        "log_delta": rng.normal(size=(200, len(SIZES))),
    }
    groups = grasp.Groups.from_members(members, overlap="latent")
    return X, members, draws, result(as_design(X), rng.normal(size=rows), draws, groups=groups)


@pytest.mark.parametrize(
    ("as_design", "rows"),
    [(np.asarray, 40), pytest.param(sparse.csr_array, 600, marks=[pytest.mark.slow, pytest.mark.ci])],
)
def test_each_group_is_measured_as_if_by_itself(as_design, rows, monkeypatch):
    X, members, draws, idata = gene_sets(as_design, rows)
    variances = np.zeros((len(SIZES), *draws["beta"].shape))
    for g, local in enumerate(np.split(draws["log_lambda"], np.cumsum(SIZES)[:-1], axis=1)):
        variances[g][:, members[NAMES[g]]] = np.exp(2 * (local + draws["log_delta"][:, [g]]))
    parts = draws["beta"] * variances / variances.sum(axis=0)
    effects = parts @ (X - X.mean(axis=0)).T
    credit = np.maximum(effects.var(axis=2), (effects * effects.sum(axis=0)).mean(axis=2))
    sizes, root = np.abs(parts) * X.std(axis=0), np.sqrt([size if size > 1 else np.nan for size in SIZES])
    ratio = (sizes.sum(axis=2) / np.linalg.norm(sizes, axis=2)).mean(axis=1)

    monkeypatch.setattr("grasp_numpyro._base.blocks._BLOCK_ENTRIES", 40_000)  # several blocks of draws
    found = grasp.summary(idata)
    table = found.groups.loc[NAMES]
    assert_allclose(table["importance"], (credit / credit.sum(axis=0)).mean(axis=1))
    assert_allclose(table["effect_sd"], effects.std(axis=2).mean(axis=1))
    assert_allclose(table["sparsity"], (root - ratio) / (root - 1))
    own = found.members.loc[NAMES[6]].loc[members[NAMES[6]]]
    assert_allclose(
        own[["lower", "upper"]].T, np.quantile(parts[6][:, own.index.tolist()], [0.025, 0.975], 0)
    )


@pytest.mark.slow
@pytest.mark.ci
def test_long_names_stay_within_the_figure_and_apart():
    plt.switch_backend("Agg")
    X, *_, idata = gene_sets()
    along = pd.Series(range(len(NAMES)), NAMES)
    for ax in (grasp.plot_importance(idata, along=along), coefficients := grasp.plot_coefficients(idata)):
        ax.figure.canvas.draw()
        assert max(text.get_window_extent().y1 for text in ax.texts) <= ax.figure.bbox.y1
    assert coefficients.get_xlabel() == f"{X.shape[1]} columns in 10 groups"
    with pytest.warns(UserWarning, match="saturated"):
        selection = grasp.select(idata, size=len(NAMES))
    entered = [label.get_text().split("+ ")[1] for label in selection.plot().get_yticklabels()[1:]]
    assert len(set(entered)) == len(NAMES)
    plt.close("all")


def test_diagnostics_are_the_same_on_several_threads(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(2, 50, 3000)).cumsum(axis=1)
    alone = mixing.rhat_and_ess(draws)
    monkeypatch.setattr(mixing, "_BATCHES_PER_THREAD", 1)
    monkeypatch.setattr(mixing, "usable_cores", lambda: 3)
    np.testing.assert_array_equal(mixing.rhat_and_ess(draws), alone)
