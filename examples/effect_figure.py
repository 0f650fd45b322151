"""Draw the README's figure from scikit-learn's diabetes data.

python examples/effect_figure.py docs/images/effect.png
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import grasp_numpyro as grasp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the image to write")
    path = parser.parse_args().path

    data = load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": "progression"})
    splines = {name: f"bs({name}, df=5)" for name in data.columns.drop(["sex", "progression"])}
    groups = {name: [term] for name, term in (splines | {"sex": "C(sex)"}).items()}
    formula = "progression ~ C(sex) + " + " + ".join(splines.values())
    idata = grasp.fit_formula(formula, data, groups=groups)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    grasp.plot_importance(idata, ax=left)
    grasp.plot_effect(idata, "bmi", ax=right)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
