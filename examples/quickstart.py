"""Which of ten baseline measurements predict how diabetes has progressed a year later?

Each measurement gets a spline basis, so that its effect may bend, and its columns form one group.
The data come with scikit-learn.
"""

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import SplineTransformer

import grasp_numpyro as grasp

SERUM_MEASUREMENTS = {
    "s1": "cholesterol",
    "s2": "ldl",
    "s3": "hdl",
    "s4": "cholesterol/hdl",
    "s5": "triglycerides",
    "s6": "glucose",
}


def spline_design(measurements: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return five cubic B-splines for each measurement but sex, and the group of each column."""
    columns: dict[str, np.ndarray] = {}
    groups: list[str] = []
    for name, values in measurements.items():
        if name == "sex":
            basis = {name: values.to_numpy()}
        else:
            splines = SplineTransformer(n_knots=3, knots="quantile").fit_transform(values.to_frame())
            basis = {f"{name}_{k}": spline for k, spline in enumerate(splines.T, 1)}
        columns |= basis
        groups += [name] * len(basis)
    return pd.DataFrame(columns), groups


def main() -> None:
    measurements, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X, groups = spline_design(measurements.rename(columns=SERUM_MEASUREMENTS))
    X_train, X_test, y_train, y_test = train_test_split(X, progression, test_size=0.2, random_state=0)

    idata = grasp.fit(X_train, y_train, groups=groups)
    print(grasp.summary(idata))

    predicted = grasp.predict(idata, X_test, kind="response")
    error = np.sqrt(np.mean((y_test - predicted["mean"]) ** 2))
    baseline = np.sqrt(np.mean((y_test - y_train.mean()) ** 2))
    covered = y_test.between(predicted["lower"], predicted["upper"]).mean()
    print(
        f"\nOn {len(y_test)} held-out patients the RMSE is {error:.1f} (predicting the mean: {baseline:.1f}),"
    )
    print(f"and {covered:.0%} of them lie within their 95% predictive interval.")


if __name__ == "__main__":
    main()
