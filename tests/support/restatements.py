"""Data for any family, models with every kind of term, and ways to state the same data differently."""

import re
from dataclasses import astuple, dataclass, field
from operator import or_

import numpy as np
import pandas as pd

import grasp_numpyro as grasp
from grasp_numpyro._families.categories import WithCategories

# More than `plot_predictions` draws intervals for, whether the rows are counted or repeated.
ROWS = 201
# The number of levels of each factor. `f` has the levels f1, f2 and f3.
FACTORS = {"f": 3, "g": 2, "h": 3, "arm": 2, "site": 7, "batch": 4, "ward": 2}
NUMBERS = ("u", "a", "b", "c", "d", "e", "hour", "dose", "size")
# The first level of these is a reference that cannot be chosen otherwise, so it stays first.
_REFERENCES = ("h", "y")
_CLASSES = ("y1", "y2", "y3")


@dataclass(frozen=True)
class Model:
    """The right side of a formula, or the columns of an array. It follows `u`, which `common_draws` needs.

    Attributes:
        plots: The names to give `plot_effect`, each with the variables on its axes.
        factors: The names to give `contrasts`.
        curve: The plot that shows partial residuals.
        at_zero: The terms whose coefficients are by definition those where some other number is 0.
        at_reference: Likewise, those at the first level of some other factor.
        plain: Groups whose coefficients are neither.
    """

    terms: str
    plots: dict
    options: dict = field(default_factory=dict)
    factors: tuple = ()
    at_zero: tuple = ()
    at_reference: tuple = ()
    curve: str = "b"
    plain: tuple = ("u",)
    is_array: bool = False

    @property
    def treatment(self):
        return self.options.get("treatment")

    @property
    def variables(self):
        """Those with a marginal effect, which a grouping lacks, and a number with which the formula jumps."""
        words = {"u", *re.findall(r"\w+", re.sub(r"(\||\w >)[^)]*", "", self.terms))}
        return [name for name in (*NUMBERS, "flag", "binary", *FACTORS) if name in words]


MODELS = {
    "products": Model(
        "a * flag + b * f + f * g + c * d + e + I(e**2) + log(dose) * binary + h + size",
        {"a:flag": "a", "b": "b", "b:f": "b", "f": "", "f:g": "", "c": "c", "e": "e", "dose": "dose"},
        {"unpenalized": ["h", "size"]},
        factors=("f", "h"),
        at_zero=("flag", "f", "c", "d", "e", "binary", "log(dose)"),
        at_reference=("b",),
        plain=("c:d", "I(e ** 2)"),
    ),
    "bases": Model(
        "bs(a, df=5) + cr(b, df=4) + poly(c, 2) + scale(d) * f + cc(hour, df=4) + I(e - e.mean()) + flag",
        {"a": "a", "b": "b", "c": "c", "scale(d):f": "d", "hour": "hour", "flag": ""},
        factors=("f",),
        at_reference=("scale(d)",),
    ),
    "smooths": Model(
        "s(a, k=6) + s(b, by=f, k=4) + te(c, d, k=3)"
        " + s(hour, bs='cc', k=5, period={day}) + s(e, by=size, k=4)",
        {"a": "a", "s(b, by=f, k=4)": "b", "te(c, d, k=3)": "c d", "hour": "hour"},
        curve="s(b, by=f, k=4)",
        factors=("f",),
    ),
    "strata": Model(
        "a * ward + s(b, by=ward, k=4) + s(hour, bs='cc', k=5) + c * d * g + s(log(dose), bs='ad', k=8)",
        {"a:ward": "a", "s(b, by=ward, k=4)": "b", "hour": "hour", "dose": "dose", "g": ""},
        curve="a:ward",
        factors=("g",),
        at_zero=("ward", "c", "d", "g", "c:g", "d:g"),
        at_reference=("a", "c", "d", "c:d"),
    ),
    "random": Model(
        "a * g + s(b, k=4) + flag + size + (a | site) + (flag | batch) + (0 + size | batch) + (1 | f:h)",
        {"a:g": "a", "b": "b", "a|site": "", "(flag | batch)": ""},
        factors=("g",),
        at_zero=("g", "1|site", "sd(1|site)", "corr(1,a|site)"),
        at_reference=("a",),
    ),
    "two arms": Model(
        "arm * a + arm * f + s(b, k=4) + c * d + (1 | site)",
        {"arm:a": "a", "arm:f": "", "arm": "", "b": "b"},
        {"treatment": "arm"},
        factors=("arm",),
        at_zero=("arm", "c", "d"),
        at_reference=("a",),
    ),
    "dose": Model(
        "a + I(a**2) + a:b + b + a:g + g + bs(c, df=4) + binary + (1 | site)",
        {"a": "a", "a:g": "", "c": "c"},
        {"treatment": "a"},
        curve="c",
        at_zero=("a", "b", "g"),
        at_reference=("a",),
    ),
    "survey": Model(
        "a * g + b + I(b**2) + (1 | batch)",
        {"a:g": "a", "b": "b"},
        {"weight_type": "sampling"},
        factors=("g",),
        at_zero=("g", "b"),
        at_reference=("a",),
    ),
    "precisions": Model("a * flag + s(b, k=4)", {"b": "b"}, {"weight_type": "precision"}, at_zero=("flag",)),
    "nested": Model(
        "f / a + g / flag + I(b > b.median()) + c + I(c**2) + I(c**3) + d + e + I(d * e) + np.sqrt(size)",
        {"f:a": "a", "c": "c", "f": ""},
        factors=("f",),
        curve="c",
        at_zero=("f", "c", "I(c ** 2)", "d", "e"),
    ),
    "unpenalized": Model(
        "a * h + s(b, k=4) + bs(c, df=4) + d * e + poly(hour, 2) * g",
        {"a:h": "a", "b": "b", "c": "c"},
        {"unpenalized": ["a", "h", "a:h", "s(b, k=4)", "bs(c, df=4)", "d"]},
        factors=("h",),
        at_zero=("h", "d", "e"),
        at_reference=("a", "poly(hour, 2)"),
    ),
    "arrays": Model(
        "a b c d e hour dose binary",
        {"left": ""},
        {
            "groups": {"left": ["u", "a", "b"], "right": ["c", "d", "binary"], "time": ["hour", "dose"]},
            "unpenalized": ["e"],
        },
        plain=("left", "time"),
        at_zero=("dose",),
        is_array=True,
    ),
    "overlap": Model(
        "a b c d e",
        {"left": ""},
        {
            "groups": grasp.Groups.from_members(
                {"left": ["u", "a", "b", "c"], "right": ["c", "d", "e"]}, overlap="latent"
            )
        },
        plain=("left",),
        is_array=True,
    ),
}


@dataclass(frozen=True)
class Restatement:
    """Another statement of the same data.

    Attributes:
        scales, shifts: Each number becomes (number + shift) × scale. `y` is the response, in any
            family where it has units or a zero.
        steps: What is done to the levels, to the rows and to the result.
        alters: What has to change, in the words of `readings`.
    """

    scales: dict = field(default_factory=dict)
    shifts: dict = field(default_factory=dict)
    steps: set = field(default_factory=set)
    alters: set = field(default_factory=set)

    def __or__(self, other):
        return Restatement(*map(or_, astuple(self), astuple(other)))


RESTATEMENTS = {
    "units": Restatement(
        {
            "u": 3.0,
            "a": 1e-3,
            "b": 2.54,
            "c": 1e5,
            "d": 0.1,
            "e": 12.0,
            "hour": 60.0,
            "size": 1e3,
            "y": 365.25,
            "weight": 1e4 / 3,
        },
        alters={"units"},
    ),
    # Other units for `dose` shift its log. The zero of `size` matters, as that of `by=` or of a lone slope.
    "shifts": Restatement(
        {"dose": 1e3},
        {
            "u": 5.0,
            "a": 1980.0,
            "b": -273.15,
            "c": 100.1,
            "d": 32.0,
            "e": 50.0,
            "hour": 7.3,
            "binary": 1.0,
            "y": 2000.1,
            "offset": 9.0,
        },
        alters={"zero"},
    ),
    "renamed levels": Restatement(steps={"rename"}),
    "reordered levels": Restatement(steps={"rename", "reverse levels"}, alters={"reference"}),
    "reordered strata or classes": Restatement(
        steps={"rename", "reverse rest"}, alters={"reference", "noise"}
    ),
    "reordered rows": Restatement(steps={"shuffle"}, alters={"rows"}),
    "repeated rows": Restatement(steps={"repeat"}, alters={"rows"}),
    "rows of weight 0": Restatement(steps={"pad"}, alters={"rows"}),
    "saved": Restatement(steps={"save"}),
}


def first_name(text):
    """A label with each level under the name that it had at first, and without a period's length."""
    return re.sub(r"[A-Z]_|(?<=period=)[\d.]+", "", str(text))


def _frame(family, count, seed):
    """Rows with skewed, tied and correlated numbers, and a response that suits the family's flags."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((count, len(NUMBERS))), columns=NUMBERS)
    frame = frame.assign(
        b=np.exp(frame.b / 2).round(1),
        d=frame.d + frame.c / 2,
        e=(3 * frame.e).round(),
        hour=rng.uniform(0, 24, count),
        dose=np.exp(frame.dose / 2),
        size=2 + frame["size"] / 2,
        flag=rng.random(count) < 0.4,
        binary=1.0 * (rng.random(count) < 0.6),
        **{name: [f"{name}{k}" for k in rng.permutation(count) % size + 1] for name, size in FACTORS.items()},
        offset=rng.normal(0, 0.3, count),
        trials=rng.integers(1, 6, count),
        weight=rng.integers(1, 4, count) + 2 * (frame.a > 0.5),
        row=np.arange(count),
    )
    latent = (frame.a / 2 + rng.logistic(size=count)).to_numpy()
    if family.is_survival:
        y = (0.1 + rng.exponential(np.where(frame.ward == "ward1", 1.0, 3.0))).round(1)
        entry = (y * rng.random(count) * (rng.random(count) < 0.3) - 0.06).round(1).clip(0)
        return frame.assign(y=y, entry=entry, event=rng.random(count) < 0.75)
    if family.has_scale:
        return frame.assign(y=latent)
    if family.is_proportion:
        return frame.assign(
            y=rng.binomial(frame.trials if family.takes_trials else 1, 1 / (1 + np.exp(-latent)))
        )
    if isinstance(family, WithCategories):
        return frame.assign(y=np.take(_CLASSES, np.digitize(latent, [-0.7, 0.8])))
    positive = 2 * np.exp(latent / 3)
    return frame.assign(y=rng.poisson(positive) if family.is_discrete else positive)


class Stated:
    """A model's fit to one statement of the data, and the way from its terms back to the first one's.

    Attributes:
        frame: The training rows. `row` tells which of the first statement's each is, or is −1.
        new: Other rows, within the training range.
    """

    def __init__(self, family, model, restatement, folder, **run):
        family = family.with_categories(_CLASSES) if isinstance(family, WithCategories) else family
        self.family, self.model, self._restatement, self._folder = family, model, restatement, folder
        frame, rng = _frame(family, ROWS, seed=0), np.random.default_rng(1)
        new = frame.iloc[:12].assign(
            **{name: frame[name].rolling(3).mean().iloc[2:14].array for name in NUMBERS}
        )
        weight_type = model.options.get("weight_type", "frequency")
        if weight_type == "sampling":
            frame["weight"] = self.forth("weight", frame.weight)
        if weight_type == "frequency" and "repeat" in restatement.steps:
            frame = frame.loc[frame.index.repeat(frame.weight)].assign(weight=1)
        if "pad" in restatement.steps:
            frame = pd.concat([_wild(family, 0), frame, _wild(family, 1)])
        if "shuffle" in restatement.steps:
            frame = frame.iloc[rng.permutation(len(frame))]
        self.frame, self.new = self._restated(frame), self._restated(new)
        self.idata = self.kept(self.call(grasp.fit if model.is_array else grasp.fit_formula, **run))

    def kept(self, result):
        """The result, after saving and loading if the restatement says so."""
        if "save" not in self._restatement.steps:
            return result
        grasp.save(result, path := self._folder / f"{len(list(self._folder.iterdir()))}.nc")
        return grasp.load(path)

    def units(self, name):
        """The factor and the constant that restate a number, `y`, or the linear predictor `eta`."""
        family, scales, shifts = self.family, self._restatement.scales, self._restatement.shifts
        if name in ("y", "eta") and not (family.has_scale or (family.is_survival and name == "y")):
            # Under a log link, other units for y are a shift of the linear predictor.
            factor = 1.0 if family.is_discrete or family.is_survival else shifts.get("y", 1.0)
            return (factor, 0.0) if name == "y" else (1.0, np.log(factor))
        scale = scales.get(name := "y" if name == "eta" else name, 1.0)
        return scale, scale * shifts.get(name, 0.0)

    @property
    def log_jacobian(self):
        """What the response's units take from a log density. A survival time's terms are probabilities."""
        return 0.0 if self.family.is_survival else np.log(self.units("y")[0])

    def forth(self, name, values):
        scale, shift = self.units(name)
        return values * scale + shift

    def back(self, name, values):
        scale, shift = self.units(name)
        return (values - shift) / scale

    def level(self, name):
        """The present name of a level such as f2. A capital letter before it decides its place."""
        family, steps, place, factor = self.family, self._restatement.steps, int(name[-1]), name[:-1]
        if "rename" not in steps:
            return name
        kind = "rest" if factor == "y" or (factor == "ward" and family.is_survival) else "levels"
        is_graded = factor == "y" and not family.predictor_shape
        if f"reverse {kind}" in steps and not is_graded and not (factor in _REFERENCES and place == 1):
            place = 20 - place
        return f"{chr(ord('A') + place)}_{name}"

    def rows(self, frame):
        """The arguments with which `predict` takes these rows."""
        if not self.model.is_array:
            return {"X": frame}
        roles = {"offset": "offset"} if self.family.takes_offset else {}
        roles |= {"strata": "ward"} if self.family.is_survival else {}
        roles |= {"trials": "trials"} if self.family.takes_trials else {}
        by_row = {role: frame[name].to_numpy() for role, name in roles.items()}
        return {"X": frame[self.model.variables], **by_row}

    def outcomes(self, frame):
        """The arguments with which `fit` takes these rows' responses."""
        return {name: frame[name] for name in ("y", *["event", "entry"] * self.family.is_survival)}

    def _restated(self, frame):
        family, frame = self.family, frame.reset_index(drop=True)
        frame = frame.assign(**{name: self.forth(name, frame[name]) for name in (*NUMBERS, "binary")})
        frame = frame.assign(**{name: frame[name].map(self.level) for name in FACTORS})
        frame["offset"] = self.units("eta")[0] * self.forth("offset", frame.offset)
        if isinstance(family, WithCategories):
            grades = list(map(self.level, _CLASSES))
            labels = frame.y.map(self.level)
            return frame.assign(y=labels if family.predictor_shape else pd.Categorical(labels, grades, True))
        if not family.is_survival:
            return frame.assign(y=self.forth("y", frame.y))
        # As when times are ages less the age at the start: equal ones then differ in their last bits.
        age = 40 + frame.row / 7 if self.units("y") != (1.0, 0.0) else 0.0
        return frame.assign(**{name: self.forth("y", age + frame[name] - age) for name in ("y", "entry")})

    def call(self, function, **run):
        """Pass the model and the data to a function that takes them as `fit` or `fit_formula` does."""
        family, model, frame = self.family, self.model, self.frame
        options = {"family": family.name, "progress_bar": False} | model.options | run
        if (frame.weight != 1).any():
            options["weights"] = frame.weight if model.is_array else "weight"
        if model.is_array:
            return function(**self.rows(frame), **self.outcomes(frame), **options)
        options |= {"trials": "trials"} if family.takes_trials else {}
        terms = model.terms.format(day=24 * self.units("hour")[0]) + " + offset(offset)" * family.takes_offset
        formula = (
            f"Surv(entry, y, event) ~ u + {terms} + strata(ward)"
            if family.is_survival
            else f"y ~ u + {terms}"
        )
        return function(formula, frame, **options)


def _wild(family, seed):
    """Rows of weight 0, far from the rest. Half of them have a level of their own in every factor."""
    rows = _frame(family, 6, seed + 1).assign(weight=0, row=-1, binary=7.0)
    rows[list(NUMBERS)] = rows[list(NUMBERS)] * 1e4
    for name in (*FACTORS, *["y"] * bool(family.predictor_shape)):
        rows.loc[:2, name] = f"{name}{9 * seed}"
    return (
        rows if family.is_proportion or isinstance(family, WithCategories) else rows.assign(y=rows.y * 1000)
    )
