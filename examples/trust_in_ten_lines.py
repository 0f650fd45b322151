"""The paper's model of trust in experts. docs/data.md says how to get the file into GRASP_DATA_DIR."""

import os

import pandas as pd

import grasp_numpyro as grasp

data = pd.read_csv(os.path.join(os.environ["GRASP_DATA_DIR"], "trust_experts.csv"))
train = data.sample(frac=0.7, random_state=0)
terms = "region + age + gender + raceethnicity + period + bs(cli, df=10) + bs(hh_cmnty_cli, df=10)"
idata = grasp.fit_formula(f"trust_experts ~ {terms}", train)
print(grasp.summary(idata).groups, grasp.predict(idata, data.drop(train.index)), sep="\n")
for name in ("cli", "hh_cmnty_cli"):
    grasp.plot_effect(idata, name).figure.savefig(f"{name}.png")
