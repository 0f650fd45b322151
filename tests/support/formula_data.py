"""A small frame, and short ways to build designs from it."""

import json

import numpy as np
import pandas as pd

from grasp_numpyro._expressions.frames import as_table, column_names
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._formulas.learn import learn_design, training_rows
from grasp_numpyro._formulas.parse import read_formula

# Three, two and one column: the shape that most tests compile.
FORMULA = "y ~ g + h + x"
QUICK = {"num_warmup": 100, "num_samples": 400, "num_chains": 2, "progress_bar": False}


def frame(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "g": rng.choice(["a", "b", "c"], rows),
            "h": rng.choice(["u", "v"], rows),
            "x": rng.normal(size=rows),
            "z": rng.uniform(0.5, 3, rows),
            "k": rng.integers(1, 4, rows),
            "flag": rng.random(rows) < 0.5,
        }
    )
    return data.assign(y=1 + 2 * (data.g == "b") - 1.5 * data.x + rng.normal(0, 0.3, rows))


def design_of(formula, data, **options):
    return learn_design(read_formula(formula, column_names(as_table(data)), **options), data)


def matrix_of(formula, data, **options):
    request = read_formula(formula, column_names(as_table(data)), **options)
    design = learn_design(request, data)
    return pd.DataFrame(training_rows(request, design, data).X, columns=design.labels)


def reloaded(design):
    """The design as another process would read it."""
    return Formula.from_dict(json.loads(json.dumps(design.to_dict())) | {"scope_key": None})
