"""Formulas on patsy, with a dot, thousands of terms, and pickling. Internal."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import state

from k3prf._checks import listing
from k3prf._data import select_columns
from k3prf._inputs import is_numeric, require_distinct_columns
from k3prf._memory import require_memory
from k3prf._timeline import as_dates, is_dated, is_ordered

__all__: list[str] = []

_TOKEN = re.compile(
    r"""\s+|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|."
)
_QUOTED = re.compile(r"""\bQ\(\s*("[^"]*"|'[^']*')\s*\)""")


class _KeepGaps(patsy.NAAction):
    """Let missing numbers through, for the model's `missing` to deal with."""

    def is_numerical_NA(self, arr: Any) -> Any:
        return np.zeros(len(arr), bool)


def _skipping_gaps(transform: type) -> Any:
    """Make a stateful transform learn from the observed values only."""

    def memorize_chunk(self: Any, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, float)
        seen = ~np.isnan(values.reshape(len(values), -1)).any(axis=1)
        transform.memorize_chunk(self, values[seen], *args, **kwargs)  # type: ignore[attr-defined]

    subclass = type(
        transform.__name__, (transform,), {"memorize_chunk": memorize_chunk}
    )
    return patsy.stateful_transform(subclass)


_BUILTINS = {
    "np": np,
    "center": _skipping_gaps(state.Center),
    "standardize": _skipping_gaps(state.Standardize),
    "scale": _skipping_gaps(state.Standardize),
}


def _split(code: str, separators: str) -> Iterator[tuple[str, str]]:
    """Yield the parts of `code` outside brackets, each with the separator before it."""
    depth, sign, part = 0, "", ""
    for token in _TOKEN.findall(code):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in separators:
            yield sign, part.strip()
            sign, part = token, ""
        else:
            part += token
    yield sign, part.strip()


def _balanced_sum(terms: list[str]) -> str:
    """Bracket a sum as a tree, since patsy recurses once for each level."""
    if len(terms) <= 1:
        return terms[0] if terms else "1"
    half = len(terms) // 2
    return f"({_balanced_sum(terms[:half])} + {_balanced_sum(terms[half:])})"


def _references(code: str) -> Iterator[Hashable]:
    """Yield the variables that a factor mentions, also through Q()."""
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        match node:
            case ast.Name(id=name):
                yield name
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
                yield quoted


class _Side:
    """One side of a formula, and what its transforms learnt from the data."""

    def __init__(self, code: str, data: pd.DataFrame, dot: list[Hashable]) -> None:
        self._columns = set(data.columns)
        self._dot = dot
        self.plain: dict[str, Hashable] = {}  # factor code to column
        self.numeric = {name for name, column in data.items() if is_numeric(column)}
        self._intercept = True
        self.terms = self._parse(code)
        factors = dict.fromkeys(factor for term in self.terms for factor in term)
        self.variables = list(
            dict.fromkeys(name for factor in factors for name in self._uses(factor))
        )
        self.columns = [name for name in self.variables if name in self._columns]
        # Plain numeric columns skip patsy, unless their presence affects a coding.
        mixed = {factor for term in self.terms if len(term) > 1 for factor in term}
        self._direct = {
            (factor,): name
            for factor, name in self.plain.items()
            if name in self.numeric and factor not in mixed
        }

    def _uses(self, factor: str) -> list[Hashable]:
        plain = factor in self.plain
        return [self.plain[factor]] if plain else list(_references(factor))

    def _quote(self, name: Hashable) -> str:
        simple = isinstance(name, str) and name.isidentifier() and not iskeyword(name)
        code = str(name) if simple else f"Q({name!r})"
        self.plain[code] = name
        return code

    def _canonical(self, code: str) -> str:
        """Give x and Q("x") one spelling."""
        if code in self.plain:
            return code
        match ast.parse(code.strip(), mode="eval").body:
            case ast.Name(id=name) if name in self._columns:
                return self._quote(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
                return self._quote(quoted) if quoted in self._columns else code
        return code

    def _expand(self, part: str) -> list[tuple[str, ...]]:
        if part == ".":
            return [(self._quote(name),) for name in self._dot]
        if part.isidentifier() and part in self._columns:
            return [(self._quote(part),)]
        if part[0] == "(" and len(list(_split(part, ":*/"))) == 1 and part[-1] == ")":
            return self._parse(part[1:-1])
        terms = patsy.ModelDesc.from_formula(self._without_dots(part)).rhs_termlist
        return [
            tuple(dict.fromkeys(self._canonical(f.code) for f in term.factors))
            for term in terms
            if term.factors
        ]

    def _without_dots(self, part: str) -> str:
        code, previous = "", "("
        for token in _TOKEN.findall(part):
            # After a name or a bracket, a dot is Python's attribute access.
            dot = token == "." and previous in "(+-*/:"
            code += _balanced_sum(list(map(self._quote, self._dot))) if dot else token
            previous = previous if token.isspace() else token
        if code == part:
            return part
        # patsy compares spellings, so quoted names must match those of the dot.
        return _QUOTED.sub(lambda match: self._canonical(match[0]), code)

    def _parse(self, code: str) -> list[tuple[str, ...]]:
        terms: dict[frozenset[str], tuple[str, ...]] = {}
        from_dot: set[tuple[str, ...]] = set()
        for sign, part in _split(code, "+-"):
            if part in ("0", "1"):
                self._intercept = (part == "1") == (sign != "-")
            elif not part and sign:
                raise ValueError(f"A term is missing after {sign!r} in {code!r}.")
            elif part and sign == "-":
                for term in self._expand(part):
                    known = all(factor in self.plain for factor in term)
                    if terms.pop(frozenset(term), None) is None and not known:
                        raise ValueError(
                            f"The formula removes {':'.join(term)}, which is neither a "
                            "column nor one of its terms. Check the spelling."
                        )
            elif part:
                found = self._expand(part)
                terms.update((frozenset(term), term) for term in found)
                from_dot.update(found if part == "." else ())
        self.dotted = [self.plain[t[0]] for t in terms.values() if t in from_dot]
        return list(terms.values())

    def learn(self, data: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        """Fix the categories and the stateful transforms."""
        rest = [
            patsy.Term([patsy.EvalFactor(factor) for factor in term])
            for term in self.terms
            if term not in self._direct
        ]
        self._info = None
        if rest:
            terms = [patsy.INTERCEPT] * self._intercept + rest
            environment = patsy.EvalEnvironment([dict(namespace), _BUILTINS])
            plain = self._for_patsy(data)
            (self._info,) = patsy.design_matrix_builders(
                [terms], lambda: iter([plain]), environment, _KeepGaps()
            )

    def _for_patsy(self, data: pd.DataFrame) -> dict[Hashable, pd.Series]:
        coded = (f for term in self.terms if term not in self._direct for f in term)
        used = {name for factor in coded for name in self._uses(factor)}
        plain = {}
        for name in used & self._columns:
            column = data[name].reset_index(drop=True)
            if not isinstance(column.dtype, np.dtype) and name in self.numeric:
                column = column.astype(float)
            elif not isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
                column = column.astype(object).where(column.notna(), None)
            plain[name] = column
        return plain

    def build(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the terms make of `data`."""
        select_columns(data, self.columns)
        direct = data[[self._direct[t] for t in self.terms if t in self._direct]]
        if self._info is None:
            return direct
        width = len(self._info.column_names)
        what = f"A formula that makes {width:,} columns"
        require_memory(6 * len(data) * width, what, "Use fewer interactions.")
        (coded,) = patsy.build_design_matrices(
            [self._info], self._for_patsy(data), _KeepGaps(), return_type="dataframe"
        )
        # Rows with a missing category come back as gaps.
        coded = coded.drop(columns=["Intercept"] * self._intercept)
        coded = coded.reindex(range(len(data))).set_axis(data.index)
        return pd.concat([direct, coded], axis=1)


class Formula:
    """A formula with its data. It keeps only what it can be rebuilt from."""

    def __init__(
        self,
        text: str,
        proxies: str | None,
        data: pd.DataFrame,
        namespace: Mapping[str, Any],
    ) -> None:
        require_distinct_columns(data, "data")
        self.text, self.proxies = text, proxies
        self.data = data.set_axis(as_dates(data.index)).copy()
        self.namespace = dict(namespace)

    @classmethod
    def parse(
        cls, text: Any, proxies: Any, data: Any, scope: Mapping[str, Any], timed: bool
    ) -> Formula:
        """Check a formula, and keep the columns and variables that it uses."""
        if not isinstance(text, str) or not isinstance(data, pd.DataFrame | Mapping):
            raise TypeError('from_formula takes a string like "y ~ ." and a DataFrame.')
        self = cls(text, proxies, pd.DataFrame(data), scope)
        index = self.data.index
        if is_dated(index) or (timed and is_ordered(index)):
            # Terms such as x.diff() need the oldest row first.
            self.data = self.data.sort_index(kind="stable")
        used = {
            n for side in self._sides for n in (*side.variables, *side.plain.values())
        }
        self.namespace = {
            name: value
            for name, value in scope.items()
            if name in used and name not in self.data.columns
        }
        self.data = self.data[[name for name in self.data if name in used]]
        return self

    @cached_property
    def _sides(self) -> list[_Side]:
        codes = [part for _, part in _split(self.text, "~")]
        if len(codes) != 2 or not all(codes):
            raise ValueError(
                f'A formula reads "target ~ predictors"; got {self.text[:80]!r}.'
            )
        if self.proxies is not None:
            codes.append(self.proxies.strip().removeprefix("~"))
        sides: list[_Side] = []
        try:
            for code in codes:
                taken = sides[0].columns if sides else self.data.columns
                dot = [name for name in self.data if name not in taken]
                sides.append(_Side(code, self.data, dot))
                self._require_terms(sides[-1], code)
                sides[-1].learn(self.data, self.namespace)
        except (patsy.PatsyError, SyntaxError) as error:
            raise _formula_error(error) from error
        return sides

    def _require_terms(self, side: _Side, code: str) -> None:
        if not side.terms:
            raise ValueError(
                f"{code[:80]!r} leaves no terms. Name at least one column."
            )
        text = [
            name
            for name in side.dotted
            if name not in side.numeric and self.data[name].dtype != "category"
        ]
        if text:
            raise ValueError(
                f"The dot covers text or other non-numeric columns: {listing(text)}. "
                'Remove each with "- name", and add "+ C(name)" if it is a category.'
            )

    def _build(self, side: int, data: pd.DataFrame) -> pd.DataFrame:
        try:
            return self._sides[side].build(data)
        except patsy.PatsyError as error:
            raise _formula_error(error) from error

    def inputs(self) -> list[pd.DataFrame]:
        """Return the target, the predictors and any proxies."""
        return [self._build(k, self.data) for k in range(len(self._sides))]

    def predictors(self, data: Any) -> pd.DataFrame:
        """Return the predictors of new data."""
        if isinstance(data, pd.Series):
            data = pd.DataFrame([data])
        if not isinstance(data, pd.DataFrame | Mapping):
            raise TypeError(
                "A model made from a formula predicts from a DataFrame with the "
                "formula's columns."
            )
        return self._build_in_order(1, pd.DataFrame(data))

    def target(self, data: Any) -> pd.DataFrame | None:
        """Return the target of new data, if its columns are there."""
        if isinstance(data, pd.DataFrame) and set(self._sides[0].columns) <= set(data):
            return self._build_in_order(0, data)
        return None

    def _build_in_order(self, side: int, data: pd.DataFrame) -> pd.DataFrame:
        dates = as_dates(data.index)
        if not is_dated(dates) or dates.is_monotonic_increasing:
            return self._build(side, data)
        order = dates.argsort()
        return self._build(side, data.iloc[order]).iloc[order.argsort()]

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        # patsy's objects cannot be pickled, so they are learnt again from the data.
        kept = {key: value for key, value in vars(self).items() if key != "_sides"}
        return {**kept, "namespace": cloudpickle.dumps(self.namespace)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        import cloudpickle

        vars(self).update(saved, namespace=cloudpickle.loads(saved["namespace"]))


def _formula_error(error: Exception) -> ValueError:
    return ValueError(
        f"The formula cannot be evaluated: {getattr(error, 'message', error)}. Check "
        'its names against the columns, and quote unusual ones, as in Q("S&P 500").'
    )
