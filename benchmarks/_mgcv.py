"""mgcv's predictions for a problem, through Rscript. They are kept in a folder, so R runs once for each."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from _smooth_problems import Problem

# bam's fREML maximises the same criterion as gam's REML, and gam takes minutes for dozens of smooths.
_SCRIPT = """
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
train <- read.csv("train.csv", stringsAsFactors = TRUE)
formula <- as.formula(given[1])
seconds <- system.time(
    fit <- if (length(interpret.gam(formula)$smooth.spec) > 20) {
        bam(formula, data = train, family = given[2], method = "fREML", select = TRUE)
    } else {
        gam(formula, data = train, family = given[2], method = "REML", select = TRUE)
    }
)[["user.self"]]
found <- predict(fit, read.csv("test.csv"), type = "response", se.fit = TRUE)
write.csv(data.frame(mean = found$fit, sd = found$se.fit, seconds), "found.csv", row.names = FALSE)
"""


def predictions(problem: Problem, folder: Path) -> pd.DataFrame:
    """The `mean` and `sd` for each test row. The environment variable RSCRIPT may name the program."""
    train, test = problem.train.to_csv(index=False), problem.test.to_csv(index=False)
    digest = hashlib.sha256((problem.formula + train + test).encode()).hexdigest()[:8]
    kept = folder / f"{problem.name}-{digest}.csv"
    if not kept.exists():
        family = "binomial" if problem.family == "bernoulli" else problem.family
        with tempfile.TemporaryDirectory() as work:
            for name, text in {"train.csv": train, "test.csv": test, "fit.R": _SCRIPT}.items():
                Path(work, name).write_text(text)
            command = [os.environ.get("RSCRIPT", "Rscript"), "fit.R", problem.formula, family]
            subprocess.run(command, cwd=work, check=True)
            folder.mkdir(parents=True, exist_ok=True)
            kept.write_text(Path(work, "found.csv").read_text())
    return pd.read_csv(kept)
