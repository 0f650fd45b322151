"""The text of a formula: R's, lme4's and mgcv's notation, before any row is seen."""
