"""What every reader says of a fit, in the units and under the names of the data's first statement.

A reader yields (name, numbers, *depends). The numbers are a labelled table, or an array of plotted points.
`depends` lists what they have to change with:

    "units"      those of a number: a coefficient, say
    "zero"       a number's zero: an intercept, or a main effect beside its interaction with that number
    "reference"  the order of the levels: a difference from the first
    "noise"      the order of strata or classes, in which they get their random numbers or quadrature nodes
    "rows"       the order and the number of the rows: noise that is drawn row by row
    "ties"       whether the draws of a rejected move are equal to the last bit: the fit of a tail to a few
"""

import re
import zlib
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.ticker import FixedLocator
from restatements import FACTORS, first_name
from scipy.spatial import KDTree

import grasp_numpyro as grasp

TIMES = np.array([0.3, 1.0, 1.45])
_ESTIMATES = ["mean", "median", "sd", "lower", "upper"]
READERS = {}


def reads(*public):
    """Register a reader as the test of these public names."""
    return lambda reader: READERS.setdefault(public, reader)


def read_all(fit):
    """{name: (numbers, depends)}. A reader's error takes the place of its numbers."""
    found = {}
    for public, reader in READERS.items():
        try:
            for name, numbers, *depends in reader(fit):
                assert name not in found
                found[name] = numbers if isinstance(numbers, np.ndarray) else _labelled(numbers), set(depends)
        except Exception as error:
            found[public[0]] = error, set()
        finally:
            pyplot.close("all")
    return found


def differences(first, second, alters, tolerance):
    """Describe each reading that differs although nothing that it depends on was altered."""
    for name in first | second:
        (one, depends), (other, _) = (each.get(name, (None, set())) for each in (first, second))
        if errors := [each for each in (one, other) if isinstance(each, Exception)]:
            yield f"{name}: {errors[0]!r}"
        elif one is None or other is None:
            yield f"{name}: only one fit has it"
        elif not depends & alters and (problem := _difference(one, other, tolerance)):
            yield f"{name}: {problem}"


def _difference(one, other, tolerance):
    if isinstance(one, np.ndarray):
        if not (np.isfinite(one).all() and np.isfinite(other).all()):
            return "a point is not finite"
        # Points are compared as sets, since repeated rows are drawn on top of each other.
        size = np.maximum(np.ptp(one, axis=0), 1e-6 * np.abs(one).max(axis=0) + 1e-300)
        gap = max(KDTree(a / size).query(b / size)[0].max() for a, b in ((one, other), (other, one)))
        return f"a point has moved by {gap:.2g} of the range" * bool(gap > tolerance)
    if odd := (set(one.index) ^ set(other.index)) | (set(one.columns) ^ set(other.columns)):
        return f"only one fit has {sorted(odd)[:6]}"
    # Rows with one label are copies, so `one` need keep only its first.
    one = one[~one.index.duplicated()]
    expected, values = one.loc[other.index, other.columns].to_numpy(float), other.to_numpy(float)
    size = np.abs(expected) + np.median(np.abs(np.nan_to_num(expected)), axis=0) + 1e-6
    is_same = (expected == values) | (np.isnan(expected) & np.isnan(values))
    with np.errstate(invalid="ignore"):
        gaps = np.where(is_same, 0, np.nan_to_num(np.abs(values - expected) / size, nan=np.inf))
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    where = f"{other.columns[j]} of {other.index[i]} went from {expected[i, j]:.8g} to {values[i, j]:.8g}"
    return f"{where}, and {(gaps > tolerance).sum()} of {gaps.size} values differ" * bool(
        gaps[i, j] > tolerance
    )


def _labelled(table):
    """A table of numbers, with any columns of text joined to its labels."""
    # These two rank the draws, and so let rounding break ties.
    table = pd.DataFrame(table).drop(columns=["r_hat", "ess_bulk"], errors="ignore")
    if texts := list(table.select_dtypes(exclude=["number", "bool"])):
        table = table.set_index(texts, append=True)
    rows = [first_name(" / ".join(map(str, row)) if isinstance(row, tuple) else row) for row in table.index]
    return table.set_axis(rows).rename(columns=first_name)


def _over(table, divisor, columns=_ESTIMATES):
    return table.assign(**{name: table[name] / divisor for name in columns if name in table})


def _by_dependence(fit, name, table, is_recoded=False):
    """A table of coefficients as it is, and in units of their own sd, cut up by what its rows depend on."""
    labels = [first_name(label) for label in table.index.get_level_values(-1)]
    kinds = pd.Series([" ".join(_depends(fit, label, is_recoded)) for label in labels], table.index)
    for kind, rows in table.groupby(kinds.to_numpy()):
        yield f"{name} [{kind}]", rows, "units", *kind.split()
        yield f"{name} over sd [{kind}]", _over(rows, rows["sd"].where(rows["sd"] > 0, 1.0)), *kind.split()


def _depends(fit, label, is_recoded):
    term, model = re.sub(r"\[[^]]*\]", "", label), fit.model
    is_location = term in ("intercept", "cutpoints")
    if is_location or term in model.at_zero:
        yield "zero"
    # In the table of effects every factor is measured from its first level. A treatment always is.
    factors = FACTORS if is_recoded else [name for name in FACTORS if name == model.treatment]
    if any(f"{name}[" in label for name in factors) or (
        factors and (is_location or term in model.at_reference)
    ):
        yield "reference"


@reads("summary", "Summary")
def _summary(fit):
    found, unit = grasp.summary(fit.idata), fit.units("eta")[0]
    repr(found)
    yield "groups", _over(found.groups, unit, ["effect_sd"])
    yield "ranking", pd.Series(range(len(found.groups)), found.groups.index)
    if len(found.smooths):
        yield "smooths", found.smooths
    for name in ("coefficients", "effects", "model", "random"):
        yield from _by_dependence(fit, name, getattr(found, name), is_recoded=name == "effects")
    members = found.members[["importance", "fraction"]]
    yield "members", members, *["reference"] * (fit.model.treatment in FACTORS)
    if "sigma" in found.model.index:
        yield "sigma", _over(found.model.loc[["sigma"]], unit)


@reads("posterior_correlation")
def _correlation(fit):
    yield "correlation", grasp.posterior_correlation(fit.idata).mean(("chain", "draw")).to_pandas()


def _kinds(fit):
    """The arguments of each kind of prediction that the family has."""
    kinds = {"mean": {}, "response": {}, "linear": {}}
    if fit.family.is_survival:
        kinds["survival"] = {"times": fit.forth("y", TIMES)}
    if fit.family.is_binary or fit.family.categories:
        kinds["probability"] = {}
    return {kind: {"kind": kind} | options for kind, options in kinds.items()}


def _prediction(fit, kind, table):
    if kind == "survival":
        return table.set_axis(TIMES, axis=1)
    if kind == "probability" or (kind == "mean" and fit.family.is_survival):
        return table
    name = "eta" if kind == "linear" else "y"
    return fit.back(name, table).assign(sd=table["sd"] / fit.units(name)[0])


def _noise(fit, kind):
    """What a prediction of this kind depends on, or an average over the "population" of random effects."""
    if fit.family.is_survival:
        return ["noise"] * (kind in ("response", "survival", "population"))
    is_drawn = kind == "response" or (kind == "population" and "|" in fit.model.terms)
    return ["noise"] * bool(is_drawn and fit.family.predictor_shape)


def _at_first_rows(fit, table):
    """Label a table of the training rows by the first statement's rows, and leave out any others."""
    labels = table.index.to_frame(index=False)
    labels[labels.columns[0]] = rows = fit.frame.row.to_numpy()[labels.iloc[:, 0]]
    return table.set_axis(pd.MultiIndex.from_frame(labels))[rows >= 0]


@reads("predict")
def _predict(fit):
    for kind, options in _kinds(fit).items():
        # Without an intercept, the linear predictor is 0 where all the numbers are.
        depends = _noise(fit, kind) + ["zero", "reference"] * (
            kind == "linear" and not fit.family.has_intercept
        )
        new, own = (
            grasp.predict(fit.idata, **fit.rows(fit.new), **options),
            grasp.predict(fit.idata, **options),
        )
        yield f"predict {kind}", _prediction(fit, kind, new), *depends
        yield (
            f"predict {kind} of the training rows",
            _at_first_rows(fit, _prediction(fit, kind, own)),
            *depends,
        )
    if "|" in fit.model.terms:
        table = grasp.predict(fit.idata, fit.new, random_effects=False)
        yield "predict without random effects", _prediction(fit, "mean", table)
        # A new level's intercept is drawn first, where the numbers are 0, and its slopes after it.
        table = grasp.predict(fit.idata, fit.new.assign(site="elsewhere"))
        yield "predict for a new level", _prediction(fit, "mean", table), "zero", *_noise(fit, "population")


def _by_draw(draws):
    """(chain, draw, ...) as a table with a column for each draw."""
    return draws.to_series().unstack(["chain", "draw"])


@reads("predict_draws", "with_posterior_predictive")
def _predict_draws(fit):
    linear = grasp.predict_draws(fit.idata, **fit.rows(fit.new), kind="linear")
    yield "linear draws", _by_draw(linear - linear.isel(obs=0, drop=True)) / fit.units("eta")[0]
    replicated = grasp.with_posterior_predictive(fit.idata).posterior_predictive["y"]
    yield "replicates", fit.back("y", _by_draw(replicated)), "rows", *_noise(fit, "response")


@reads("contrasts")
def _contrasts(fit):
    for name in fit.model.factors:
        for key, options in {
            "average": {"kind": "average"},
            "second": {"reference": fit.level(f"{name}2")},
        }.items():
            table = grasp.contrasts(fit.idata, name, **options)
            yield f"contrasts of {name} with the {key}", _over(table, fit.units("eta")[0])


def effect_draws(fit, rows=None, **options):
    """The labels of the marginal effects at some rows, and their draws with a row for each."""
    given = {} if rows is None else fit.rows(rows)
    given.pop("trials", None)
    draws = grasp.marginal_effects(fit.idata, data=given.pop("X", None), draws=True, **given, **options)
    labels = {name: values for name, values in draws.coords.items() if values.dims == ("effect",)}
    return pd.DataFrame(labels), draws.to_numpy().reshape(-1, draws.sizes["effect"]).T


@reads("marginal_effects")
def _marginal_effects(fit):
    is_survival, depends = fit.family.is_survival, _noise(fit, "population")
    for key, options in {"": {}, " in subgroups": {"rows": fit.new, "by": fit.new.flag}}.items():
        labels, draws = effect_draws(fit, **options)
        labels = labels.assign(contrast=labels.contrast.map(first_name))
        if is_survival:
            yield f"the time of the effects{key}", pd.Series(fit.back("y", labels.pop("time")[0]))
        for name, own in labels.groupby("variable"):
            values = pd.DataFrame(draws[own.index]) / (1.0 if is_survival else fit.units("y")[0])
            if name in FACTORS:
                values, own = _between_all_levels(values, own.reset_index(drop=True))
            elif name == "binary":
                own = own.drop(columns="contrast")
            else:
                values *= fit.units(name)[0]
            yield f"effect of {name}{key}", values.set_axis(pd.MultiIndex.from_frame(own)), *depends


def _between_all_levels(values, labels):
    """Each level's effect less the mean of all levels', which has no reference."""
    level, first = labels.contrast.str.split(" - ", expand=True).T.to_numpy()
    references = labels.assign(contrast=first).drop_duplicates()
    labels = pd.concat([labels.assign(contrast=level), references], ignore_index=True)
    values = pd.DataFrame(np.pad(values.to_numpy(), [(0, len(references)), (0, 0)]))
    means = values.groupby([labels[name] for name in labels if name != "contrast"]).transform("mean")
    return values - means, labels


def _drawn(name, plot, x, y, *depends):
    """The points of each kind of artist. `x` and `y` undo the units. A named row is placed by its name."""
    with mock.patch.object(Axes, "contourf", autospec=True, side_effect=Axes.contourf) as maps:
        figure = plot().figure
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    for k, ax in enumerate(sorted(panels, key=lambda ax: first_name(ax.get_title()))):
        found = {"lines": [line.get_xydata() for line in ax.lines if line.get_transform() == ax.transData]}
        for each in ax.collections:
            if isinstance(each, PathCollection):
                found.setdefault("dots", []).append(np.asarray(each.get_offsets()))
            elif isinstance(each, LineCollection | PolyCollection):
                kind = "intervals" if each.get_transform() == ax.transData else "rug"
                found.setdefault(kind, []).extend(path.vertices for path in each.get_paths())
        for kind, parts in found.items():
            if not parts or not len(points := np.vstack(parts)):
                continue
            if kind == "rug":
                heights = points[:, 1]
            elif isinstance(ax.yaxis.get_major_locator(), FixedLocator):
                names = [first_name(label.get_text()) for label in figure.axes[0].get_yticklabels()]
                heights = [zlib.crc32(names[int(row)].encode()) for row in points[:, 1]]
            else:
                heights = y(points[:, 1])
            yield f"{name}: {kind} of panel {k}", np.column_stack([x(points[:, 0]), heights]), *depends
    for k, call in enumerate(maps.call_args_list):
        # A map's heights are compared in units of their own spread, with a mark for those that are blank.
        across, up, heights = call.args[1:]
        heights = np.ma.filled((heights - heights.mean()) / heights.std(), 9.0)
        points = np.column_stack([x(across.ravel()), y(up.ravel()), heights.ravel()])
        yield f"{name}: map {k}", points, *depends


def _in(fit, name, is_difference=False):
    return lambda values: values / fit.units(name)[0] if is_difference else fit.back(name, values)


@reads("plot_effect")
def _plot_effect(fit):
    family, model = fit.family, fit.model
    for name, axes in model.plots.items():
        is_subgroups = model.treatment in name.split(":") and ":" in name
        is_coefficients = "|" in name or model.is_array
        for scale in ("linear",) if is_coefficients else ("linear", "response"):
            depends = ["units"] * (is_coefficients or (is_subgroups and model.treatment not in FACTORS))
            depends += ["reference"] * (is_subgroups and model.treatment in FACTORS)
            if scale == "response" and (is_subgroups or not family.is_survival):
                depends += _noise(fit, "population")
            if scale == "linear" or family.is_survival:
                height = _in(fit, "eta", is_difference=True)
            else:
                height = _in(fit, "y", is_difference=is_subgroups)
            # Several classes have curves where one has a map.
            has_classes = family.predictor_shape if scale == "linear" else family.categories
            along = [_in(fit, variable) for variable in axes.split()[: 1 if has_classes else 2]]
            residuals = name == model.curve and scale == "linear" and not has_classes
            plot = partial(grasp.plot_effect, fit.idata, name, scale=scale, residuals=residuals)
            yield from _drawn(f"plot of {name}, {scale}", plot, *[*along, height, height][:2], *depends)


@reads("plot_importance", "plot_coefficients")
def _plot_groups(fit):
    yield from _drawn("importance", partial(grasp.plot_importance, fit.idata), np.array, np.array)
    plot, effect = partial(grasp.plot_coefficients, fit.idata), _in(fit, "eta", is_difference=True)
    yield from _drawn("all coefficients", plot, np.array, np.array, "units", "zero", "reference")
    plot = partial(plot, standardize=True, groups=fit.model.plain)
    yield from _drawn("standardized coefficients", plot, effect, np.array)


@reads("plot_predictions")
def _plot_predictions(fit):
    back, given = _in(fit, "y"), fit.rows(fit.new) | (fit.outcomes(fit.new) if fit.model.is_array else {})
    # Survival curves start at time 0.
    axes = (back, np.array, "zero", "noise") if fit.family.is_survival else (back, back)
    yield from _drawn("fitted values", partial(grasp.plot_predictions, fit.idata), *axes)
    yield from _drawn("predictions", partial(grasp.plot_predictions, fit.idata, **given), *axes)


@reads("select", "Selection")
def _select(fit):
    unit = fit.units("eta")[0] ** 2
    for by, size in (("groups", 2), ("columns", None)):
        # The two columns of a factor of two levels are equally good, so their order chooses.
        depends = ["reference"] * (by == "columns")
        found = fit.kept(grasp.select(fit.idata, by=by, size=size, max_size=6, max_draws=20))
        yield f"path by {by}", _over(found.path, unit, ["loss"]), *depends
        yield f"selected {by}", pd.Series({str(found.selected): found.suggested_size or 0}), *depends
        yield f"predict from the {by}", _prediction(fit, "mean", found.predict(**fit.rows(fit.new))), *depends
    yield from _drawn("path", found.plot, lambda loss: loss / unit, np.array, *depends)


@reads("loo", "with_log_likelihood")
def _loo(fit):
    terms = grasp.with_log_likelihood(fit.idata).log_likelihood["y"]
    terms = pd.DataFrame(terms.to_numpy().reshape(-1, terms.sizes["obs"]).T, terms["obs"])
    # Other units for y add a constant to the log of its density.
    yield "log likelihood", _at_first_rows(fit, terms.sub(terms[0], axis=0))
    found = grasp.loo(fit.idata)
    elpd, penalty = (found.elpd_loo, found.p_loo) if isinstance(found, pd.Series) else (found.elpd, found.p)
    elpd += found.n_data_points * fit.log_jacobian
    yield "loo", pd.DataFrame([[elpd, penalty, found.se, found.n_data_points]]), "ties"
    yield "Pareto k", _at_first_rows(fit, found.pareto_k.to_series().to_frame("k")), "ties"
