"""From users' arrays and frames to aligned blocks of floats."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._core.scaling import has_gaps
from k3prf._input.frames import as_pandas, dated, index_of
from k3prf._input.labels import PIVOT, as_times, is_dated, is_ordered, require_unique
from k3prf._input.timeline import Timeline
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.memory import require_memory
from k3prf._runtime.types import Array
from k3prf._runtime.wording import either

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True)
class Block:
    """A private copy of one input: ``(rows, columns)``, with its labels if it had any."""

    role: str
    values: Array
    index: pd.Index | None = None
    columns: list[Hashable] | None = None
    former: pd.Index | None = None  # the index that a column of dates replaced
    saved: bool = False  # from a file, so its labels mean what they meant when it was saved

    @cached_property  # made-up names cost a pass over the columns, and loops ask often
    def names(self) -> list[Hashable]:
        if self.columns is not None:
            return self.columns
        if self.role == "endog":
            return ["y"]
        letter = {"proxies": "z", "controls": "c"}.get(self.role, "x")
        return [f"{letter}{k + 1}" for k in range(self.values.shape[1])]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, self.index, copy=False)

    def locate(self, flags: Any) -> str:
        """Name the columns and the dates of the flagged cells."""
        columns = listing(self.names[k] for k in np.flatnonzero(flags.any(axis=0)))
        rows = np.flatnonzero(flags.any(axis=1))
        if self.index is None:
            return f"in {columns}, at rows {listing(rows)}"
        return f"in {columns}, at {listing(self.index[rows])}"

    def require_complete(self, advice: str) -> None:
        if has_gaps(self.values):
            gaps = np.isnan(self.values)
            raise ValueError(
                f"{self.role} has missing values (NaN) {self.locate(gaps)}. {advice}"
            )


def as_block(data: Any, role: str) -> Block:
    """Copy numbers out of an array, or out of any frame or series with its labels."""
    if isinstance(data, Block):  # from a saved file
        return data
    shape = getattr(data, "shape", ())
    what = f"A model whose {role} has shape {shape}"
    require_memory(4 * math.prod(shape), what, "Use fewer rows or columns.")
    data = as_pandas(data, role)
    if isinstance(data, pd.Series):
        block = _from_frame(data.to_frame(), role)
        if data.name is None:
            block = replace(block, columns=None)
    elif isinstance(data, pd.DataFrame):
        frame = dated(data, role)
        block = _from_frame(frame, role)
        if frame is not data:
            block = replace(block, former=index_of(data))
    else:
        block = _from_array(data, role)
    if not block.values.size:
        raise ValueError(f"{role} is empty: its shape is {block.values.shape}.")
    _require_no_infinity(block)
    return block


def _require_no_infinity(block: Block) -> None:
    # One product clears most inputs, and is far faster than a mask.
    if math.isfinite(np.vdot(block.values, block.values)):
        return
    infinite = np.isinf(block.values)
    if infinite.any():
        raise ValueError(
            f"{block.role} has infinite values {block.locate(infinite)}. Correct them, or "
            "replace them with NaN and choose a `missing` mode."
        )


def _from_array(data: Any, role: str) -> Block:
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {role} have different lengths.") from error
    if hasattr(data, "transformed"):
        raise ValueError(f"{role} must be a frame: pass its .transformed() or .levels.")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{role} must be an array, Series or DataFrame with one row for each date; "
            f"got a {type(data).__name__} with {values.ndim} dimensions."
        )
    if values.ndim == 1:
        values = values[:, None]
    if values.dtype.kind in "biuf":
        values = np.array(values, float, order="C")
    else:
        names = Block(role, values).names if role != "endog" else None
        values = _from_frame(pd.DataFrame(values, columns=names), role).values
    if isinstance(data, np.ma.MaskedArray):
        values[np.ma.getmaskarray(data).reshape(values.shape)] = np.nan
    return Block(role, values)


def is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind == "O" and column.dtype != "category":
        return pd.api.types.infer_dtype(column.astype(object)) in _NUMBERS
    return column.dtype.kind in "biuf"


def require_distinct_columns(frame: pd.DataFrame, role: str) -> None:
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(
            f"{role} has duplicate column names: {listing(repeated)}. Columns are "
            "matched by name, so rename them."
        )


def select_columns(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return the named columns, or say which are absent."""
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(
            f"These columns are missing from the data: {listing(absent)}. Columns are "
            "matched by name; add them or correct the names."
        )
    return frame[names]


def _looks_long(frame: pd.DataFrame) -> bool:
    return isinstance(frame.index, pd.MultiIndex) or not frame.index.is_unique


def _from_frame(frame: pd.DataFrame, role: str) -> Block:
    require_distinct_columns(frame, role)
    odd = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if text := [name for name in odd if not is_numeric(frame[name])]:
        message = (
            f"{role} has text or other non-numeric columns: {listing(text)}. Drop or "
            "convert them, move dates to the index, or code categories with C() in a "
            "formula."
        )
        if _looks_long(frame):
            message += f" {PIVOT}"
        raise ValueError(message)
    if odd:
        frame = frame.astype(dict.fromkeys(odd, object))
        frame = frame.where(frame.notna(), np.nan)
    values = np.array(frame.to_numpy(float, na_value=np.nan), order="C")
    return Block(role, values, index_of(frame), list(frame.columns))


def align(blocks: Sequence[Block], timed: bool) -> tuple[list[Block], Timeline | None]:
    """Put blocks on the same rows, oldest first.

    Labelled blocks meet on the union of their dates; others go by position. `timed`
    says that the distance between rows matters, so that no period may be skipped.
    """
    with_date_column = [block for block in blocks if block.former is not None]
    for source in with_date_column:
        blocks = [dated_like(block, source) for block in blocks]
    fresh = not blocks[0].saved
    if timed and fresh:
        blocks = [_with_times(block) for block in blocks]
    indexes = [block.index for block in blocks if block.index is not None]
    shared = all(index.equals(indexes[0]) for index in indexes)
    if len(indexes) < len(blocks):
        _require_same_rows(blocks, shared)
    if not indexes:
        return list(blocks), None

    index = indexes[0]
    blocks = [replace(b, index=index) if b.index is None else b for b in blocks]
    if timed or not shared or is_dated(index):
        for block in blocks:
            require_unique(block.index, block.role)
    if not shared:
        index = _union(blocks)
    tells_time = is_dated(index) or (timed and is_ordered(index))
    if tells_time and not index.is_monotonic_increasing:
        index = index.sort_values()
    # The mere labels of a saved file are taken as they were, and not judged again.
    if timed and (fresh or is_ordered(index)):
        timeline = Timeline.regular(index)
    else:
        timeline = Timeline(index)
    return [reindex(block, index) for block in blocks], timeline


def _with_times(block: Block) -> Block:
    return block if block.index is None else replace(block, index=as_times(block.index))


def _require_same_rows(blocks: Sequence[Block], shared_index: bool) -> None:
    """Refuse blocks that cannot be matched by position."""
    if len({len(block.values) for block in blocks}) > 1:
        sizes = ", ".join(f"{b.role} has {len(b.values)} rows" for b in blocks)
        raise ValueError(
            f"The lengths differ: {sizes}. Pass all series on the same dates; the "
            "model shifts the target by the horizon itself."
        )
    if not shared_index:
        raise ValueError(
            "Some inputs have different indexes and others have none, so their "
            "rows cannot be matched. Give each one an index."
        )


def dated_like(block: Block, source: Block) -> Block:
    """Give a column that was taken from a frame the dates in that frame's date column."""
    own: Any = block.index
    former: Any = source.former
    if own is None or is_dated(own) or source.index is None:
        return block
    if own.equals(former):
        return replace(block, index=source.index)
    if not former.is_unique:
        return block
    places = former.get_indexer(own)
    if places.min() < 0:  # it has rows that the frame lacks, so it came from elsewhere
        return block
    return replace(block, index=source.index[places])


def warn_if_sparse(name: Any, seen: Any, target: bool) -> None:
    """Warn of a series that never has a value in two periods running."""
    places = np.flatnonzero(seen)
    if len(places) > 2 and np.diff(places).min() > 1:
        model = either("Nowcast", "k3prf nowcast")
        nowcast = f", or use {model}, which is made for nowcasting it" if target else ""
        warn(
            f"{name} has a lower frequency than the other inputs, and the horizon counts "
            f"their shorter periods. Resample them to one frequency{nowcast}."
        )


def _union(blocks: Sequence[Block]) -> pd.Index:
    first: Any = blocks[0].index
    for block in blocks[1:]:
        other: Any = block.index
        if (first.get_indexer(other) < 0).all():
            raise ValueError(
                f"{blocks[0].role} and {block.role} have no date in common: one starts "
                f"at {first[0]!r}, the other at {other[0]!r}. Give them the same kind "
                "of index."
            )
        first = first.union(other, sort=False)
    return first


def reindex(block: Block, index: pd.Index) -> Block:
    """Return a labelled block on `index`, with NaN where it has no row."""
    own: Any = block.index
    if own.equals(index):
        return replace(block, index=index)
    places = own.get_indexer(index)
    values = block.values[places]
    values[places < 0] = np.nan
    return replace(block, values=values, index=index)
