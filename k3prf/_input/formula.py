"""A formula with its data, which turns new rows into the same columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from k3prf._input.blocks import require_distinct_columns, select_columns
from k3prf._input.calendars import on_closed_days
from k3prf._input.frames import as_pandas, date_column, index_of
from k3prf._input.labels import as_dates, as_times, is_dated, is_ordered, same_sample
from k3prf._input.subsets import chosen_rows, with_holes
from k3prf._input.terms import Side, split
from k3prf._input.timeline import Timeline
from k3prf._runtime.checks import listing

_COLUMN_TYPES = (np.ndarray, list, pd.Series, pd.DataFrame, pd.Index)


def _right_side(terms: Any, role: str) -> str | None:
    if isinstance(terms, list | tuple) and all(isinstance(name, str) for name in terms):
        return " + ".join(f"Q({name!r})" for name in terms)
    if terms is not None and not isinstance(terms, str):
        raise TypeError(f'In from_formula, {role} is a string such as "z1 + z2".')
    return terms


class Formula:
    """A formula with its data. It keeps only what it can be rebuilt from."""

    _has_a_shock = False  # in the place of the proxies: the dot skips its columns
    integers: tuple[Hashable, ...] = ()  # the columns that a subset's holes made floats

    def __init__(
        self,
        text: str,
        proxies: str | None,
        data: pd.DataFrame,
        namespace: Mapping[str, Any],
        controls: str | None = None,
    ) -> None:
        require_distinct_columns(data, "data")
        self.text, self.proxies, self.controls = text, proxies, controls
        self.data = data.set_axis(as_dates(data.index)).copy()
        self.namespace = dict(namespace)
        self.later: pd.DataFrame | None = None  # appended rows, which teach no transform
        self.holes = 0  # the rows that a subset has emptied

    @classmethod
    def parse(
        cls,
        text: Any,
        proxies: Any,
        controls: Any,
        data: Any,
        scope: Mapping[str, Any],
        timed: bool,
        subset: Any = None,
        has_a_shock: bool = False,
    ) -> Formula:
        """Check a formula, and keep the columns and variables that it uses."""
        frame = as_pandas(data, "data")
        if not isinstance(text, str) or not isinstance(frame, pd.DataFrame):
            raise TypeError('from_formula takes a string like "y ~ ." and a DataFrame.')
        require_distinct_columns(frame, "data")
        chosen = chosen_rows(frame, subset)
        proxies, controls = (
            _right_side(proxies, "proxies"),
            _right_side(controls, "controls"),
        )
        # Paired pandas rows may share dates, so there a column of them is just a column.
        native = isinstance(data, pd.DataFrame | Mapping)
        if (timed or not native) and (name := date_column(frame, "data")) is not None:
            frame = frame.set_index(name, drop=False)
        elif index_of(frame) is None:
            frame = frame.reset_index(drop=True)
        frame = frame.set_axis(as_times(frame.index)) if timed else frame
        self = cls(text, proxies, frame, scope, controls)
        self._has_a_shock = has_a_shock
        index = self.data.index
        if is_dated(index) or (timed and is_ordered(index)):
            # Terms such as x.diff() need the oldest row first.
            order = pd.Series(np.arange(len(index)), index).sort_index(kind="stable")
            self.data, chosen = self.data.iloc[order], chosen[order]
        if not chosen.all():
            before = self.data.dtypes
            self.data = with_holes(self.data, chosen) if timed else self.data[chosen]
            changed = before[before != self.data.dtypes]
            self.integers = tuple(k for k, dtype in changed.items() if dtype.kind in "iu")
            self.holes = len(self.data) - int(chosen.sum())
        for side in self._sides:
            self._refuse_text(side)
        used = {n for side in self._sides for n in (*side.variables, *side.plain.values())}
        self.namespace = {
            name: value
            for name, value in scope.items()
            if name in used and name not in self.data.columns
        }
        self.data = self.data[[name for name in self.data if name in used]]
        return self

    @property
    def _extras(self) -> dict[str, str]:
        """The right sides of any proxies and controls."""
        sides = {"proxies": self.proxies, "controls": self.controls}
        return {role: code for role, code in sides.items() if code is not None}

    @property
    def _roles(self) -> list[str]:
        return ["endog", "exog", *self._extras]

    @property
    def rows(self) -> pd.DataFrame:
        """The data, with any appended rows."""
        return self.data if self.later is None else pd.concat([self.data, self.later])

    def with_rows(self, rows: pd.DataFrame) -> Formula:
        """Return the formula with later rows, for terms like x.diff() to look back at."""
        rows = rows.reindex(columns=self.data.columns).sort_index()
        longer = copy(self)
        longer.later = pd.concat([self.later, rows])
        return longer

    def before_rows_ahead(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Leave out any last rows that have nothing but the controls' columns."""
        ahead = self._sides[-1].columns if self.controls is not None else []
        others = rows.reindex(columns=self.data.columns).drop(columns=ahead)
        has_more = others.notna().any(axis=1).to_numpy()
        if not ahead or not has_more.any():
            return rows
        return rows.iloc[: len(has_more) - has_more[::-1].argmax()]

    def without_rows_ahead(self) -> tuple[Formula, pd.DataFrame]:
        """Return the formula on `before_rows_ahead`, and the rows after those."""
        rows = self.before_rows_ahead(self.data)
        if len(rows) == len(self.data):
            return self, self.data.iloc[:0]
        return self._on(rows), self.data.iloc[len(rows) :]

    def without_closed_days(self) -> Formula:
        """Return the formula without the days of the week that never have a target."""
        closed = on_closed_days(self.data.index, np.asarray(self.inputs()["endog"], float))
        return self._on(self.data[~closed]) if closed.any() else self

    def _on(self, rows: pd.DataFrame) -> Formula:
        """Return the formula with its transforms learnt from other rows."""
        other = Formula(self.text, self.proxies, rows, self.namespace, self.controls)
        other.integers = self.integers
        return other

    def gap_options(self, options: dict[str, Any], default: str) -> dict[str, Any]:
        """Let a model leave out the rows that a subset has emptied, and no others."""
        missing = options.get("missing", default)
        if not self.holes or missing in ("drop", "impute"):
            return options
        incomplete = pd.concat(self.inputs(), axis=1).isna().any(axis=1).sum()
        if missing == "raise" and incomplete == self.holes:
            return options | {"missing": "drop"}
        raise ValueError(
            "The rows that subset skips count as gaps, so that the horizon stays exact. "
            f"With {incomplete} incomplete rows in all, missing={missing!r} cannot be "
            'used. Pass missing="drop" or "impute".'
        )

    def relearnt(self) -> Formula:
        return self._on(self.rows)

    @cached_property
    def _sides(self) -> list[Side]:
        codes = [part for _, part in split(self.text, "~")]
        if len(codes) != 2 or not all(codes):
            raise ValueError(
                f'A formula reads "target ~ predictors"; got {self.text[:80]!r}.'
            )
        codes += [code.strip().removeprefix("~") for code in self._extras.values()]
        sides: list[Side] = []
        try:
            shocks = Side(codes[2], self.data, []).columns if self._has_a_shock else []
            for code in codes:
                taken = sides[0].columns + shocks if sides else self.data.columns
                dot = [
                    name
                    for name in self.data
                    if name not in taken and not self._is_index(name)
                ]
                sides.append(Side(code, self.data, dot))
                self._require_terms(sides[-1], code)
                sides[-1].learn(self.data, self.namespace)
        except (patsy.PatsyError, SyntaxError) as error:
            raise _formula_error(error) from error
        return sides

    def _is_index(self, name: Any) -> bool:
        """Whether a column gave the dates: terms may use it, but the dot does not."""
        index = self.data.index
        if name != index.name:
            return False
        return bool(as_times(as_dates(pd.Index(self.data[name]))).equals(index))

    def _require_terms(self, side: Side, code: str) -> None:
        if not side.terms:
            raise ValueError(f"{code[:80]!r} leaves no terms. Name at least one column.")
        outside = [
            name
            for name in side.variables
            if name not in self.data.columns
            and isinstance(value := self.namespace.get(str(name)), _COLUMN_TYPES)
            and np.shape(value)[:1] == (len(self.data),)
        ]
        if outside:
            raise ValueError(
                f"{listing(outside)} has a value for each row but is not in data, so it "
                "could not follow the dates or new rows. Make it a column of data."
            )

    def _refuse_text(self, side: Side) -> None:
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
            built = self._sides[side].build(data)
        except patsy.PatsyError as error:
            raise _formula_error(error) from error
        return built.rename(columns=self._as_without_holes) if self.integers else built

    def _as_without_holes(self, column: Hashable) -> Hashable:
        """Call a dummy C(q)[T.2] and not C(q)[T.2.0], if q had whole numbers."""

        def named(factor: re.Match[str]) -> str:
            words = re.findall(r"\w+", factor[1])
            is_whole = any(name in words for name in self.integers)
            return f"{factor[1]}{factor[2]}]" if is_whole else factor[0]

        if not isinstance(column, str) or column in self.data:
            return column
        return re.sub(r"([^\[]*)(\[(?:T\.)?-?\d+)\.0]", named, column)

    def inputs(self) -> dict[str, pd.DataFrame]:
        """Return the target, the predictors, and any proxies and controls."""
        return {role: self._build(k, self.data) for k, role in enumerate(self._roles)}

    def predictors(self, data: Any) -> pd.DataFrame:
        """Return the predictors of new data."""
        if not isinstance(data, pd.DataFrame):
            raise TypeError(
                "A model made from a formula predicts from a DataFrame with the "
                "formula's columns."
            )
        return self._build_in_order(1, data)

    def side(self, role: str, data: Any) -> pd.DataFrame | None:
        """Return another input of new data, if its columns are there."""
        k = self._roles.index(role)
        if isinstance(data, pd.DataFrame) and set(self._sides[k].columns) <= set(data):
            return self._build_in_order(k, data)
        return None

    def _build_in_order(self, side: int, data: pd.DataFrame) -> pd.DataFrame:
        """Build new rows oldest first, among the model's own if they continue them.

        Terms such as x.diff() then see the same neighbours as they did in the fit.
        """
        require_distinct_columns(data, "exog")
        columns = self._sides[side].columns
        new = select_columns(data, columns).set_axis(as_dates(data.index))
        rows = new
        if self._sides[side].coded and index_of(new) is not None and self._continues(new):
            own = self.rows.loc[~self.rows.index.isin(new.index), columns]
            rows = pd.concat([new, own]) if len(own) else new
        elif not is_dated(new.index):
            return self._build(side, new)
        order = rows.index.argsort()
        return self._build(side, rows.iloc[order]).iloc[order.argsort()[: len(new)]]

    def _continues(self, new: pd.DataFrame) -> bool:
        own, index = self.rows.index, new.index
        if not (
            is_ordered(own)
            and own.dtype.kind == index.dtype.kind
            and is_ordered(index)
            and own.is_unique
            and index.is_unique
            and same_sample(self.rows[new.columns], new)
        ):
            return False
        try:
            Timeline.regular(own.union(index).sort_values())
        except ValueError:
            return False
        return True


def _formula_error(error: Exception) -> ValueError:
    message = str(getattr(error, "message", error))
    advice = (
        'Check its names against the columns, and quote unusual ones, as in Q("S&P 500").'
    )
    if "RangeIndex" in message:
        advice = "Terms do not see the dates. Add a column, as in year=data.index.year."
    if "unary ~" in message:
        advice = "A flag with gaps, as a subset leaves them, has no ~. Write flag == 0."
    return ValueError(f"The formula cannot be evaluated: {message}. {advice}")
