"""Redraw the paper's three figures of priors.

python examples/prior_figures.py [folder]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import grasp_numpyro as grasp


def shapes() -> Figure:
    """The beta prime prior on the log scale, as its mean μ and concentration ν vary."""
    panels = {
        "ν = 1, μ ≤ 0.5": {f"μ = {mu}": grasp.NBP.from_mean(mu, 1) for mu in (0.5, 0.3, 0.1)},
        "ν = 1, μ ≥ 0.5": {f"μ = {mu}": grasp.NBP.from_mean(mu, 1) for mu in (0.5, 0.7, 0.9)},
        "μ = 0.5": {f"ν = {nu}": grasp.NBP.from_mean(0.5, nu) for nu in (1, 0.3, 4)},
    }
    figure = Figure(figsize=(10, 3), layout="constrained")
    for ax, (title, priors) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        grasp.plot_prior(priors, x=np.linspace(-12, 12, 401), ax=ax).set_title(title)
    return figure


def tails() -> Figure:
    """Three priors that look alike on β and differ plainly on the log scale."""
    priors = {
        "horseshoe": grasp.Horseshoe(),
        "lasso": grasp.BayesianLasso(),
        "Student-t(1)": grasp.StudentT(1),
    }
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for ax, quantity in zip(figure.subplots(1, 2), ("beta", "log_lambda"), strict=True):
        grasp.plot_prior(priors, of=quantity, ax=ax)
    return figure


def correlations() -> Figure:
    """The distribution of the within-group correlation under four choices of hyperprior."""
    usual, pinned, wide = grasp.HalfCauchy(), grasp.HalfCauchy(root=1e4), grasp.HalfCauchy(25)
    panels = {
        "every shape HalfCauchy(1)": (usual, usual),
        "every shape pinned at 1": (pinned, pinned),
        "every shape HalfCauchy(25)": (wide, wide),
        "a pinned at 1, b HalfCauchy(1)": (pinned, usual),
    }
    figure = Figure(figsize=(9, 6), layout="constrained")
    for ax, (title, (a, b)) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        priors = {"GRASP": grasp.GRASP(a, b, a, b), "GIGG": grasp.GIGG(a, b)}
        grasp.plot_prior(priors, of="correlation", ax=ax).set_title(title)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    command = argparse.ArgumentParser(description="Redraw the paper's three figures of priors.")
    command.add_argument("folder", nargs="?", type=Path, default=Path("results"), help="for the PNG files")
    folder = command.parse_args(arguments).folder
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (shapes, tails, correlations):
        path = folder / f"prior-{draw.__name__}.png"
        draw().savefig(path, dpi=110)
        print(path)


if __name__ == "__main__":
    main()
