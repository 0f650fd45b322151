"""Which baseline measurements predict how diabetes has progressed a year later, and in what shape?

Each measurement gets a smooth, which the prior can remove, straighten or leave bent. The data come with
scikit-learn. The plot goes to the path that is given, or to quickstart.png.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import grasp_numpyro as grasp

NAMES = {"s2": "ldl", "s3": "hdl", "s5": "triglycerides", "s6": "glucose", "target": "progression"}
FORMULA = "progression ~ C(sex) + s(age) + s(bmi) + s(bp) + s(ldl) + s(hdl) + s(triglycerides) + s(glucose)"


def main(path: str | Path = "quickstart.png") -> None:
    patients = load_diabetes(as_frame=True, scaled=False).frame.rename(columns=NAMES)
    train, test = train_test_split(patients, test_size=0.2, random_state=0)

    idata = grasp.fit_formula(FORMULA, train)
    print(grasp.summary(idata))

    predicted, observed = grasp.predict(idata, test, kind="response"), test["progression"]
    error = np.sqrt(np.mean((observed - predicted["mean"]) ** 2))
    baseline = np.sqrt(np.mean((observed - train["progression"].mean()) ** 2))
    covered = observed.between(predicted["lower"], predicted["upper"]).mean()
    print(
        f"\nOn {len(test)} held-out patients the RMSE is {error:.1f} (predicting the mean: {baseline:.1f}), "
        f"and 95% intervals cover {covered:.0%}."
    )

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    grasp.plot_importance(idata, ax=axes[0])
    for name, ax in zip(("bmi", "triglycerides"), axes[1:], strict=True):
        grasp.plot_effect(idata, name, residuals=True, ax=ax)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None})
    print(f"The plot is in {path}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
