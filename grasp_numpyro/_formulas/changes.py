"""How rows change with one variable of a formula, wherever it occurs: by its levels, or along its slope."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label, listing
from .._base.rounding import merged
from .._expressions.derivatives import Jumps, derivative
from .._expressions.expression import Expression
from .._expressions.frames import level_label
from .._expressions.values import as_known
from .._notation.text import identifier
from .design import Formula
from .kinds import Factor
from .random_terms import RandomTerm
from .rows import EncodedRows
from .terms import Term, TermRows

MOST_LEVELS = 20


class Linear(NamedTuple):
    """What the linear predictor of some rows is made of.

    Attributes:
        Z: Rows × the effects of all random terms, for those that come from the population and not from X.
        strata: The position of each row's stratum.
    """

    X: Any
    offset: np.ndarray
    Z: np.ndarray
    strata: np.ndarray


class Change(NamedTuple):
    """What setting a variable to `level` adds to the parts of `Linear`, or their derivative if that is None.

    A part that stays as it is may be None. X may have one row for all, if nothing else changes.
    """

    level: Label | None
    X: sparse.csr_array
    offset: np.ndarray | None = None
    Z: np.ndarray | None = None
    strata: np.ndarray | None = None


def one_row(columns: Sequence[int], values: Sequence[float], count: int) -> sparse.csr_array:
    """Return a row of `count` columns, with these entries."""
    return sparse.csr_array((np.array(values, float), np.array(columns, int), [0, len(columns)]), (1, count))


@dataclass(frozen=True, eq=False)
class FormulaRows:
    """Rows in the types of training. A change evaluates only the terms that hold its variable.

    Attributes:
        offset: That of the rows, or None if the formula computes it.
        strata: Those of the rows.
        find_strata: Gives the positions of strata from their labels, if the formula reads those.
        training: The variables of the training rows that count, if they were kept.
        own_levels: The names of the random terms whose effects are those of each row's own level.
    """

    design: Formula
    frame: pd.DataFrame
    offset: np.ndarray | None
    strata: np.ndarray
    find_strata: Callable[[pd.DataFrame], np.ndarray] | None
    training: pd.DataFrame | None
    own_levels: frozenset[str] = frozenset()

    @cached_property
    def linear(self) -> Linear:
        """The rows as they are."""
        fixed = self.design.without_random_terms().evaluate(self.frame, skip=["trials", "offset"])
        X, Z = self._random_part(self._random, self.frame, refuse_unseen=True)
        offset = self._offset(self.frame)[:, 0] if self.offset is None else self.offset
        return Linear(fixed.sparse_matrix() + X, offset, Z, self.strata)

    def at(self, values: dict[str, Any]) -> "FormulaRows":
        """Return the rows with some variables set to one value each."""
        frame = self.frame.assign(**values)
        moves_strata = any(map(self._is_in_strata, values))
        return replace(self, frame=frame, strata=self._strata(frame) if moves_strata else self.strata)

    def changes(self, name: str) -> Iterator[Change]:
        """Yield the slope of a number, or else the change to each level in turn."""
        fixed, random = self._fixed_of[name], self._random_of(name)
        slopes = [slope for term in random for slope in term.slopes]
        factors = list(_holding(name, [*fixed, *slopes]).values())
        if not factors and not self._is_in_offset(name) and not self._is_in_strata(name):
            factors = list(_holding(name, random).values())
            if factors and self.own_levels.isdisjoint(term.name for term in random):
                raise ValueError('it is only a grouping. random_effects="sample" compares its levels')
        if self._is_number(name, factors):
            try:
                yield self._slope(name, factors, fixed, random)
                return
            except Jumps:
                pass

        def parts(frame: pd.DataFrame) -> tuple[Any, Any, Any, Any]:
            X, Z = self._random_part(random, frame)
            offset = self._offset(frame)[:, 0] if self._is_in_offset(name) else None
            strata = self._strata(frame) if self._is_in_strata(name) else None
            return self._matrix(self._evaluated(fixed, frame)) + X, offset, Z if random else None, strata

        levels, frame = self._levels(name, factors), self._columns(name)
        given = parts(frame)
        for level in levels:
            column = self.design.restore(pd.DataFrame({name: [level]}))[name].array
            altered = parts(frame.assign(**{name: column.repeat(len(frame))}))
            added = (None if new is None else new - old for new, old in zip(altered, given, strict=True))
            yield Change(level_label(level), *added)

    @cached_property
    def _fixed_of(self) -> dict[str, list[Term]]:
        terms = defaultdict(list)
        for term in self.design.without_random_terms().checked_terms:
            for name in term.variables:
                terms[name].append(term)
        return terms

    @cached_property
    def _random(self) -> list[RandomTerm]:
        placed = enumerate(self.design.random, len(self.design.terms))
        return [term for k, term in placed if k not in self.design.left_out]

    def _random_of(self, name: str) -> list[RandomTerm]:
        return [term for term in self._random if name in term.variables]

    @cached_property
    def _count(self) -> int:
        return self.design.all_terms[-1].columns.stop

    @cached_property
    def _strata_roles(self) -> list[Expression]:
        return list(self.design.strata_roles.values()) if self.find_strata else []

    def _is_in_strata(self, name: str) -> bool:
        return any(name in expression.variables for expression in self._strata_roles)

    def _is_in_offset(self, name: str) -> bool:
        return self.offset is None and name in self.design.roles["offset"].variables

    def _columns(self, name: str) -> pd.DataFrame:
        """The columns that occur together with a variable."""
        sources: list[Any] = [*self._fixed_of[name], *self._random_of(name), *self._strata_roles]
        sources += [self.design.roles["offset"]] if self.offset is None else []
        names = dict.fromkeys([name, *(other for source in sources for other in source.variables)])
        return self.frame[[other for other in names if other in self.frame]]

    def _offset(self, frame: pd.DataFrame) -> np.ndarray:
        offset = self.design.numbers("offset", frame)
        assert offset is not None
        return offset[:, None]

    def _strata(self, frame: pd.DataFrame) -> np.ndarray:
        if lacking := {name for e in self._strata_roles for name in e.variables if name not in frame}:
            raise ValueError(
                f"this result does not hold the strata's {listing(lacking)}. Pass the frame as data"
            )
        assert self.find_strata is not None
        return self.find_strata(self.design.strata(frame))

    def _evaluated(self, terms: list[Term], frame: pd.DataFrame) -> list[TermRows]:
        if not terms:
            return []
        some = replace(self.design, terms=tuple(terms), absorbed=(), left_out=(), random=())
        return some.evaluate(frame, skip=["trials", "offset"]).terms

    def _matrix(self, parts: list[TermRows]) -> sparse.csr_array:
        return EncodedRows(self.frame.index, self._count, parts).sparse_matrix()

    def _random_part(
        self,
        terms: list[RandomTerm],
        frame: pd.DataFrame,
        effects: Callable[[RandomTerm, dict[str, Any]], np.ndarray] | None = None,
        refuse_unseen: bool = False,
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """What some random terms give to X and to Z. A level that the fit lacks comes from the population."""
        parts, Z = [], {term.name: np.zeros((len(frame), term.width)) for term in self.design.random}
        for term in terms:
            values = self.design.values(term.slope_factors, frame)
            numbers = effects(term, values) if effects else term.effect_values(values, frame.index)
            cells = np.full(len(frame), -1)
            if term.name in self.own_levels:
                codes = [factor.values(frame, self.design.scope)[0] for factor in term.factors]
                cells = term.find_cells(codes, len(frame))
                parts.append(TermRows(term, cells, [numbers]))
                if refuse_unseen and (cells < 0).any():
                    unseen = (
                        frame[term.grouping_variables][cells < 0]
                        .drop_duplicates()
                        .astype(str)
                        .agg(":".join, axis=1)
                    )
                    raise ValueError(
                        f"The fit has not seen the levels {listing(unseen)} of {term.grouping}, so they have "
                        "no effects of their own. Leave those rows out, or average over the population."
                    )
            Z[term.name] = numbers * (cells < 0)[:, None]
        return self._matrix(parts), np.hstack([np.empty((len(frame), 0)), *Z.values()])

    def _known(self, name: str) -> pd.Series:
        """The variable in training, or what the formula remembers of it."""
        if self.training is not None and name in self.training:
            return self.training[name]
        variable = self.design.variables[name]
        terms = (*self._fixed_of[name], *self._random_of(name))
        levels = [f.levels for term in terms for f in term.all_factors if f.has_levels_of(name)]
        values = levels[0] if levels else variable.values
        return replace(variable, values=values).column() if values else self.frame[name]

    def _is_number(self, name: str, factors: list[Factor]) -> bool:
        variable = self.design.variables[name]
        if variable.kind != "numbers" or (
            variable.type and (variable.type.kind == "b" or variable.type.categories)
        ):
            return False
        is_factor = self._is_in_strata(name) or any(factor.levels is not None for factor in factors)
        return not is_factor and len(np.unique(merged(self._known(name).to_numpy(float)))) != 2

    def _slope(self, name: str, factors: list[Factor], fixed: list[Term], random: list[RandomTerm]) -> Change:
        """The product rule. Each row keeps its level of any grouping that the number also makes."""
        is_plain = len(fixed) == 1 and fixed[0].codes == {identifier(name)}
        if is_plain and not random and not self._is_in_offset(name):
            return Change(None, one_row(fixed[0].columns, [1.0] * len(fixed[0].columns), self._count))
        frame = self._columns(name)
        slopes = {
            f.code: self._derivative(partial(f.values, scope=self.design.scope), f.expression, name)
            for f in factors
        }

        def effects(term: RandomTerm, values: dict[str, Any]) -> np.ndarray:
            total = np.zeros((len(frame), term.width))
            for code in slopes.keys() & values.keys():
                total += term.effect_values(values | {code: slopes[code]}, frame.index)
                total -= term.effect_values(values | {code: 0 * slopes[code]}, frame.index)
            return total

        X, Z = self._random_part(random, frame, effects)
        X += self._matrix(
            [
                replace(part, numbers=[*part.numbers[:k], slopes[code], *part.numbers[k + 1 :]])
                for part in self._evaluated(fixed, frame)
                for k, factor in enumerate(part.term.numeric)
                if (code := factor.code) in slopes
            ]
        )
        offset = None
        if self._is_in_offset(name):
            offset = self._derivative(self._offset, self.design.roles["offset"], name)[:, 0]
        return Change(None, X, offset, Z if Z.any() else None)

    def _derivative(
        self, function: Callable[[pd.DataFrame], np.ndarray], expression: Expression, name: str
    ) -> np.ndarray:
        if expression.code.isidentifier():
            return np.ones((len(self.frame), 1))
        known, frame = self._known(name), self.frame[expression.variables]
        of = partial(derivative, function, name=name, low=float(known.min()), high=float(known.max()))
        try:
            slope = of(frame)
        except Jumps:
            raise
        except ValueError as error:
            raise ValueError(
                f"in {expression.name}, {error}. Take a difference instead: subtract two results of "
                f"predict_draws, as at {name} and {name} + 1"
            ) from None
        if not slope.any():
            # What is flat at every training row too changes only between them, as I(age > 40.5) does.
            frame = known.to_frame(name) if self.training is None else self.training[expression.variables]
            if frame.shape[1] == len(expression.variables) and known.nunique() > 1 and not of(frame).any():
                raise Jumps
        return slope

    def _levels(self, name: str, factors: list[Factor]) -> list[Any]:
        """The variable's values in training, in the order of the first factor that has them as levels."""
        known, kind = self._known(name), self.design.variables[name].kind
        known = pd.Series(merged(known.to_numpy())) if known.dtype.kind == "f" else known
        values = known.drop_duplicates().sort_values().tolist()
        if len(values) < 2:
            raise ValueError("it has only one value")
        for factor in (factor for factor in factors if factor.levels):
            order = dict.fromkeys(factor.levels or ())
            by_label = dict(zip(as_known(values, order), values, strict=True))
            if len(by_label) > 1 and (factor.has_levels_of(name) or by_label.keys() <= order.keys()):
                return [by_label[level] for level in order if level in by_label]
        is_stratum = any(e.code == identifier(name) for e in self._strata_roles)
        if kind != "text" and not is_stratum and len(values) > MOST_LEVELS:
            reason = "the formula changes in steps with it" if kind == "numbers" else f"it holds {kind}"
            raise ValueError(
                f"{reason}, so it has no slope, and its {len(values):,} values are too many to compare. "
                "Subtract two results of predict_draws"
            )
        return values


def _holding(name: str, terms: Sequence[Term]) -> dict[str, Factor]:
    return {f.code: f for term in terms for f in term.factors if name in f.variables}
