"""Measuring the numbers in a formula's products from their means, wherever the model is the same either way.

Moving the origin of x by c turns a column f into exp(−c ∂/∂x) f. That is the same model if each derivative
is a combination of columns, as those of `x:g` and `I(x**2)` are when the formula also has `g` and `x`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.product_centring import ProductCentring
from .._notation.survival import strata_variables
from .._notation.text import to_text, with_backticks
from .kinds import Factor
from .monomials import Monomial, Slot, slots
from .parse import ParsedFormula
from .random_terms import RandomTerm
from .rows import Unseen
from .terms import Term, TermIndex
from .treatment import treatment_terms

# A product whose size is more than this many times its spread keeps under five of float64's digits.
_FURTHEST_ORIGIN = 1e11
_CONSTANT = Monomial(frozenset(), frozenset())

# The coefficient of each column, by its position.
Combination = dict[int, float]


class _Number(NamedTuple):
    mean: float
    sd: float
    factors: list[Factor]


def centre_products(
    terms: Sequence[Term],
    random: Sequence[RandomTerm],
    parsed: ParsedFormula,
    values: Mapping[str, Any],
    weights: np.ndarray | None,
) -> ProductCentring:
    """Return what centres the products of terms whose columns are placed. `values` are those of each factor.

    Some numbers get a `centre` of their own instead, and so are reported from their means too: those in a
    treatment's interactions, whose coefficient is then its average effect, and those that interact with the
    strata, whose main effect has no column.
    """
    factors = {f.code: f for term in terms for f in term.numeric}
    is_plain = all(code.isidentifier() or f.is_smooth for code, f in factors.items())
    if parsed.intercept and all(len(term.factors) == 1 for term in terms) and is_plain:
        return ProductCentring()
    every, numbers = list(slots(terms)), _numbers(list(factors.values()), values, weights)
    span = _ColumnSpan(every, terms, parsed.intercept)
    for number in _reported_from_mean(every, numbers, span, terms, random, parsed):
        for factor in numbers[number].factors:
            factor.centre = float(np.average(np.ravel(values[factor.code]), weights=weights))
        del numbers[number]

    # A prior that the user gave is one for the coefficient at the numbers' own zeros.
    index = TermIndex(terms)
    given = {j for name in parsed.with_priors for term in index.get(name) for j in term.columns}
    derivatives: dict[tuple[int, int], float] = defaultdict(float)
    margins = []
    for slot in (slot for slot in every if slot.column >= 0):
        distance = {}
        for number, power in slot.monomial.powers:
            lower = span.combination(slot.monomial.lowered(number)) if number in numbers else None
            if lower and given.isdisjoint(lower):
                mean, sd, _ = numbers[number]
                distance[number] = (abs(mean) / sd) ** power if sd else 0.0
                for column, value in lower.items():
                    derivatives[column, slot.column] -= mean * power * slot.multiple * value
        _require_digits(slot.term, distance)
        if distance:
            margins += _margin(slot, {number: numbers[number].sd for number in distance}, span)
    if not derivatives:
        return ProductCentring()
    return ProductCentring(_exponential(derivatives, terms[-1].columns.stop), tuple(margins))


def _margin(slot: Slot, centred: Mapping[str, float], span: "_ColumnSpan") -> list[tuple[int, int, float]]:
    """A product's entry in `ProductCentring.margins`, if it has one. `centred` has its numbers' spreads."""
    powers = slot.monomial.powers
    rest = slot.monomial._replace(powers=frozenset(each for each in powers if each[0] not in centred))
    spread = abs(slot.multiple) * math.prod(centred.get(number, 1.0) ** power for number, power in powers)
    margin = {-1: 1.0} if rest == _CONSTANT else span.combination(rest) or {}
    return [(slot.column, j, spread * abs(value)) for j, value in margin.items() if len(margin) == 1]


def _numbers(factors: list[Factor], values: Mapping[str, Any], weights: Any) -> dict[str, _Number]:
    """The numbers that some column holds alone. `factors` lists those that are a multiple of one."""
    numbers: dict[str, _Number] = {}
    for factor in factors:
        multiple, powers = (factor.powers() or [(1.0, Counter())])[0]
        if powers.total() == 1:
            x = np.asarray(values[factor.code], float)
            x = x.reshape(len(x), -1)[:, 0] / multiple
            mean = float(np.average(x, weights=weights))
            sd = float(np.sqrt(np.average((x - mean) ** 2, weights=weights))) if np.ptp(x) else 0.0
            numbers.setdefault(next(iter(powers)), _Number(mean, sd, [])).factors.append(factor)
    return numbers


class _ColumnSpan:
    """Writes monomials as combinations of the columns, apart from a constant that an intercept absorbs."""

    def __init__(self, every: list[Slot], terms: Sequence[Term], intercept: bool) -> None:
        self._slots = {slot.monomial: slot for slot in sorted(every, key=lambda slot: slot.column >= 0)}
        self._found: dict[Monomial, Combination | None] = {_CONSTANT: {} if intercept else None}
        factors = (factor for term in terms for factor in term.factors)
        self._adding_to_one = {f.code: len(f.slots) for f in factors if f.levels or f.sums_to_one}
        complete = (term for term in terms if not term.numeric and not term.references)
        if not intercept and (first := min(complete, key=lambda term: len(term.factors), default=None)):
            self._found[_CONSTANT] = dict.fromkeys(first.columns, 1.0)

    def combination(self, monomial: Monomial) -> Combination | None:
        """Return None if the columns do not make it."""
        if monomial not in self._found:
            self._found[monomial] = None  # for a search that comes back to it
            if (slot := self._slots.get(monomial)) is not None:
                has_column = slot.column >= 0
                self._found[monomial] = (
                    {slot.column: 1 / slot.multiple} if has_column else self._reference(monomial)
                )
        return self._found[monomial]

    def _reference(self, monomial: Monomial) -> Combination | None:
        """A reference level is what the other levels leave of their margin."""
        for code, level in sorted(monomial.parts, key=lambda part: part[::-1]):
            rest = monomial.parts - {(code, level)}
            levels = (k for k in range(self._adding_to_one.get(code, 0)) if k != level)
            others = [monomial._replace(parts=rest | {(code, k)}) for k in levels]
            if not others or (margin := self.combination(monomial._replace(parts=rest))) is None:
                continue
            found, total = (
                [self.combination(other) for other in others if other in self._slots],
                Counter(margin),
            )
            if None not in found:
                for other in found:
                    total.subtract(other)
                return {column: value for column, value in total.items() if value}
        return None


def _reported_from_mean(
    every: list[Slot],
    numbers: Mapping[str, _Number],
    span: _ColumnSpan,
    terms: Sequence[Term],
    random: Sequence[RandomTerm],
    parsed: ParsedFormula,
) -> set[str]:
    strata = strata_variables(parsed.roles)
    if not strata and not parsed.treatment:
        return set()
    interactions = {id(term) for term in treatment_terms(terms, parsed.treatment)[1] if len(term.factors) > 1}
    wanted, tied = set(), set()
    for slot in every:
        for number in numbers.keys() & dict(slot.monomial.powers):
            lower = slot.monomial.lowered(number)
            others = [f for f in slot.term.factors if not any(f is own for own in numbers[number].factors)]
            is_factor = len(others) == len(slot.term.factors) - 1 and number not in dict(lower.powers)
            is_absorbed = bool(others) and all(strata.issuperset(f.variables) for f in others)
            if id(slot.term) in interactions or is_absorbed:
                wanted.add(number)
            if not is_factor or not (is_absorbed or span.combination(lower) is not None):
                tied.add(number)
    # A random slope keeps its meaning only beside an intercept with which it is correlated.
    slopes = {
        factor.code
        for term in random
        for slope in term.slopes
        for factor in slope.factors
        if not (term.correlated and term.has_intercept and len(slope.factors) == 1)
    }
    return {
        number
        for number in wanted - tied
        if all(len(f.suffixes) == 1 and f.code not in slopes for f in numbers[number].factors)
    }


def _require_digits(term: Term, distance: Mapping[str, float]) -> None:
    if math.prod(max(value, 1.0) for value in distance.values()) > _FURTHEST_ORIGIN:
        number = max(distance, key=distance.__getitem__)
        raise ValueError(
            f"{to_text(number)} is so far from 0, for its spread, that {term.name} has lost its digits to "
            f"rounding. Write center({with_backticks(number)}) in its place."
        )


def _exponential(derivatives: Mapping[tuple[int, int], float], size: int) -> tuple[tuple[Any, ...], ...]:
    """Taylor's series, which ends because each derivative lowers the degree."""
    step = sparse.csc_array((list(derivatives.values()), tuple(zip(*derivatives, strict=True))), (size, size))
    total, power, order = step, step, 1
    while (power := power @ step / (order := order + 1)).nnz:
        total = total + power
    entries = sparse.coo_array(total)
    triples = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    return tuple(triple for triple in triples if triple[2])


def centred_levels(unseen: Sequence[Unseen], products: ProductCentring, size: int) -> Sequence[Unseen]:
    """Return new levels with the values of their centred columns, to which the prior applies."""
    if not products or not unseen:
        return unseen
    T, of_rows = products.matrix(size), defaultdict(list)
    for level in unseen:
        of_rows[level.rows.tobytes()].append(level)

    def centred(level: Unseen) -> np.ndarray:
        # The simpler columns of a product have the same new level.
        added, alike = T[:, [level.like[0]]], of_rows[level.rows.tobytes()]
        pairs = zip(added.indices.tolist(), added.data, strict=True)
        return np.sum([t * other.values for j, t in pairs for other in alike if j in other.like], axis=0)

    return [replace(level, values=centred(level)) for level in unseen]
