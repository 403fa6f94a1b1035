"""The terms of one side of a formula: patsy, with a dot and thousands of terms."""

import ast
import re
from collections.abc import Hashable, Iterator, Mapping
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
import patsy

from k3prf._input.blocks import is_numeric
from k3prf._input.formula_gaps import BUILTINS, Factor, KeepGaps
from k3prf._runtime.memory import require_memory

# Space, a quoted string, a number, a name, or any other single character.
_TOKEN = re.compile(
    r"""\s+|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|."
)
_QUOTED = re.compile(r"""\bQ\(\s*("[^"]*"|'[^']*')\s*\)""")


def split(code: str, separators: str) -> Iterator[tuple[str, str]]:
    """Yield the parts of `code` outside brackets, each with the separator before it."""
    depth = 0
    sign = part = ""
    for token in _TOKEN.findall(code):
        if token in "([{":
            depth += 1
        elif token in ")]}":
            depth -= 1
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


class Side:
    """One side of a formula, and what its transforms learnt from the data.

    As in patsy, a term is a tuple of factors, and a factor is a piece of code.
    """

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

    @property
    def coded(self) -> bool:
        """Whether any term is more than a plain column."""
        return self._info is not None

    def _uses(self, factor: str) -> list[Hashable]:
        if factor in self.plain:
            return [self.plain[factor]]
        return list(_references(factor))

    def _quote(self, name: Hashable) -> str:
        """Return the code for a column, and note it as plain."""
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
        """Return the terms that one part of a sum stands for."""
        if len(list(split(part, ","))) > 1:
            raise ValueError(f"Terms are joined by +, not by commas: {part!r}.")
        if part == ".":
            return [(self._quote(name),) for name in self._dot]
        if part.isidentifier() and part in self._columns:
            return [(self._quote(part),)]
        if part[0] == "(" and len(list(split(part, ":*/"))) == 1 and part[-1] == ")":
            return self._parse(part[1:-1])
        terms = patsy.ModelDesc.from_formula(self._without_dots(part)).rhs_termlist
        return [
            tuple(dict.fromkeys(self._canonical(f.code) for f in term.factors))
            for term in terms
            if term.factors
        ]

    def _without_dots(self, part: str) -> str:
        """Write each dot as the sum of the columns that it stands for."""
        code = ""
        previous = "("
        for token in _TOKEN.findall(part):
            # After a name or a bracket, a dot is Python's attribute access.
            if token == "." and previous in "(+-*/:":
                code += _balanced_sum([self._quote(name) for name in self._dot])
            else:
                code += token
            if not token.isspace():
                previous = token
        if code == part:
            return part
        # patsy compares spellings, so quoted names must match those of the dot.
        return _QUOTED.sub(lambda match: self._canonical(match[0]), code)

    def _parse(self, code: str) -> list[tuple[str, ...]]:
        """Return the terms of a sum, and note its intercept and what its dots cover."""
        terms: dict[frozenset[str], tuple[str, ...]] = {}  # a:b is the same term as b:a
        from_dot: dict[tuple[str, ...], list[Hashable]] = {}
        for sign, part in split(code, "+-"):
            if part in ("0", "1"):
                # "+ 1" and "- 0" give an intercept; "- 1" and "+ 0" take it away.
                self._intercept = part == ("0" if sign == "-" else "1")
            elif not part and sign:
                raise ValueError(f"A term is missing after {sign!r} in {code!r}.")
            elif part and sign == "-":
                for term in self._expand(part):
                    removed = terms.pop(frozenset(term), None)
                    only_columns = all(factor in self.plain for factor in term)
                    if removed is None and not only_columns:
                        raise ValueError(
                            f"The formula removes {':'.join(term)}, which is neither a "
                            "column nor one of its terms. Check the spelling."
                        )
            elif part:
                found = self._expand(part)
                terms.update((frozenset(term), term) for term in found)
                from_dot |= self._through_dot(part, found)
        covered = (name for term in terms.values() for name in from_dot.get(term, ()))
        self.dotted = list(dict.fromkeys(covered))
        return list(terms.values())

    def _through_dot(
        self, part: str, terms: list[tuple[str, ...]]
    ) -> dict[tuple[str, ...], list[Hashable]]:
        """Return the columns that each term has without `part` naming them."""
        if "." not in part:
            return {}
        written = {token.strip("\"'") for token in _TOKEN.findall(part)}
        unnamed = {}
        for term in terms:
            columns = [self.plain[factor] for factor in term if factor in self.plain]
            unnamed[term] = [name for name in columns if str(name) not in written]
        return unnamed

    def learn(self, data: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        """Fix the categories and the stateful transforms."""
        rest = [
            patsy.Term([Factor(factor) for factor in term])
            for term in self.terms
            if term not in self._direct
        ]
        self._info = None
        if rest:
            terms = [patsy.INTERCEPT, *rest] if self._intercept else rest
            environment = patsy.EvalEnvironment([dict(namespace), BUILTINS])
            columns = self._for_patsy(data)
            (self._info,) = patsy.design_matrix_builders(
                [terms], lambda: iter([columns]), environment, KeepGaps()
            )

    def _for_patsy(self, data: pd.DataFrame) -> dict[Hashable, pd.Series]:
        """Return the columns that coded terms use, in the dtypes that patsy knows."""
        coded = (f for term in self.terms if term not in self._direct for f in term)
        used = {name for factor in coded for name in self._uses(factor)}
        columns = {}
        for name in used & self._columns:
            column = data[name].reset_index(drop=True)
            if not isinstance(column.dtype, np.dtype) and name in self.numeric:
                column = column.astype(float)
            elif not isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
                column = column.astype(object).where(column.notna(), None)
            columns[name] = column
        return columns

    def build(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the terms make of `data`."""
        direct = data[[self._direct[t] for t in self.terms if t in self._direct]]
        if self._info is None:
            return direct
        width = len(self._info.column_names)
        what = f"A formula that makes {width:,} columns"
        require_memory(6 * len(data) * width, what, "Use fewer interactions.")
        columns = self._for_patsy(data)
        (coded,) = patsy.build_design_matrices(
            [self._info], columns, KeepGaps(), return_type="dataframe"
        )
        # Rows with a missing category come back as gaps.
        coded = coded.reindex(range(len(data)))
        for term, place in self._info.term_slices.items():
            for factor in term.factors:
                state = self._info.factor_infos[factor].state
                unknown = factor.unknown_rows(state, columns, len(data))
                coded.iloc[unknown, place] = np.nan
        if self._intercept:
            coded = coded.drop(columns=["Intercept"])
        return pd.concat([direct, coded.set_axis(data.index)], axis=1)
