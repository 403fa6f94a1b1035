"""Later rows for a model's data."""

from collections.abc import Sized
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input import new_rows
from k3prf._input.blocks import Block, as_block, reindex, select_columns
from k3prf._input.calendars import as_days
from k3prf._input.frames import index_of
from k3prf._input.labels import is_dated, is_ordered, require_unique
from k3prf._input.model_data import ModelData, ways_out
from k3prf._input.timeline import Timeline
from k3prf._runtime.checks import warn
from k3prf._runtime.types import Array


def _predictors(data: ModelData, exog: Any) -> Block:
    """Return new predictors with all of the model's columns, in its order."""
    own, exog = data.exog, data.formula.predictors(exog) if data.formula else exog
    if own.columns is not None and isinstance(exog, pd.DataFrame):
        select_columns(exog, data.names)  # those that were left out may be absent
        exog = exog.reindex(columns=own.columns)
    block = as_block(exog, "exog")
    values = block.values.T if len(own.names) > 1 and np.ndim(exog) == 1 else block.values
    if values.shape[1] != len(own.names):
        raise ValueError(f"exog must have the model's {len(own.names)} columns.")
    return replace(block, values=values, columns=own.columns)


def _timeline(data: ModelData, index: pd.Index | None, count: int) -> Timeline | None:
    """Continue the dates by sorted new ones, which must follow them directly."""
    old = data.timeline
    if old is None:
        return None
    if index is None:
        return replace(old, index=old.index.append(old.future(count)))
    require_unique(index, "exog")
    if shared := list(old.index.intersection(index)):
        raise ValueError(
            f"The new rows overlap the model's at {shared[0]}. Append only rows after "
            f"{old.index[-1]}, or fit a new model to revised data."
        )
    joined, longer = old.index.append(index), old.through(index)
    timed = data.horizon and is_ordered(old.index)
    if timed and not (longer.index.equals(joined) or (old.future(count) == index).all()):
        raise ValueError(
            f"The new rows skip a period: {old.index[-1]} must be followed by "
            f"{old.future(1)[0]}, and so on. Add the missing rows."
        )
    return replace(longer, index=joined)


def _target(data: ModelData, endog: Block, new: Block, index: pd.Index | None) -> Block:
    """Return the whole target. Values that were late may arrive with the new rows."""
    own = data.endog
    if endog.values.shape[1] != 1:
        raise ValueError("endog must be one series.")
    if endog.columns and own.columns and endog.columns != own.columns:
        raise ValueError(
            f"endog is named {endog.names[0]}, and the model's target {own.names[0]}. "
            "Pass that series, or rename this one if it is the same."
        )
    if endog.index is None or new.index is None or index is None:
        return replace(
            own, values=np.vstack([own.values, new_rows.on_rows(endog, new)]), index=index
        )
    require_unique(endog.index, "endog")
    known = np.flatnonzero(~np.isnan(data.y))[-1] + 1
    if not endog.index.isin(index[known:]).all():
        raise ValueError(
            "endog overlaps the model's target, or has dates that exog lacks. Give its "
            f"values from {index[known]} to {index[-1]} only."
        )
    values = np.vstack([own.values[:known], reindex(endog, index[known:]).values])
    return replace(own, values=values, index=index)


def _others(data: ModelData, new: Block, rows: Any, given: dict[str, Any]) -> list[Block]:
    """Return the proxies and controls at the new rows. Only a new fit needs the former."""
    found = []
    for own in data.blocks[2:]:
        part = new_rows.beside(data, own, rows, given.pop(own.role, None))
        if part is None and own is data.controls:
            raise ValueError("Pass the new rows' controls as controls=.")
        unknown = np.full((len(new.values), len(own.names)), np.nan)
        found.append(replace(own, values=new_rows.on_rows(part, new) if part else unknown))
    if extra := [role for role, values in given.items() if values is not None]:
        raise ValueError(f"The model has no {extra[0]}. Leave them out.")
    return found


def _warn_if_it_jumps(old: Array, whole: Array) -> None:
    before, after = (np.abs(np.diff(y[~np.isnan(y)])) for y in (old, whole))
    if after.max() > 3 * before.max():
        warn(
            f"The new target values jump by {after.max():.3g}, far more than ever before. "
            "Check that they are in the units of the old ones."
        )


def _read_rows(data: ModelData, endog: Any, exog: Any) -> tuple[Any, Any]:
    """Return the new target and predictors; a formula finds both in one frame."""
    formula = data.formula
    if (exog is None and formula is None) or _has_no_rows(exog):
        raise ValueError(
            "append takes the target and the predictors of at least one new row. For a "
            "late target value alone, fit a new model."
        )
    rows = new_rows.read(data, endog if exog is None else exog, "exog")
    if formula is None:
        return endog, rows
    if data.timeline and isinstance(rows, pd.DataFrame) and index_of(rows) is None:
        rows = rows.set_axis(data.timeline.future(len(rows)))
    endog = formula.side("endog", rows)
    if endog is None:
        raise ValueError("A model made from a formula appends a frame with its columns.")
    return endog, rows


def on_working_days(data: ModelData, rows: Any) -> Any:
    """Leave out dated rows on days of the week that the model skips."""
    step = data.timeline.step if data.timeline else None
    if not isinstance(step, pd.offsets.BusinessDay) or not is_dated(
        getattr(rows, "index", None)
    ):
        return rows
    kept = rows[[step.is_on_offset(day) for day in as_days(rows.index)]]
    if len(rows) and not len(kept):
        raise ValueError(
            "The new rows are all on days of the week that the model skips. Give them "
            "together with the next working day."
        )
    return kept


def _without_closed_days(data: ModelData, endog: Any, rows: Any) -> tuple[Any, Any]:
    rows, given = on_working_days(data, rows), new_rows.read(data, endog, "endog")
    kept = on_working_days(data, given)
    if kept is given:
        return endog, rows
    if len(lost := given.dropna().index.difference(kept.index)):
        raise ValueError(
            f"The target has a value for {lost[0]}, a day of the week that the model "
            "skips. Leave it out, or fit a new model to all days."
        )
    return kept, rows


def _has_no_rows(exog: Any) -> bool:
    return isinstance(exog, Sized) and len(exog) == 0


def appended(data: ModelData, endog: Any, exog: Any, others: dict[str, Any]) -> ModelData:
    """Return `data` with later rows, which are scaled alike and not learnt from.

    `others` holds any proxies and controls by role.
    """
    endog, rows = _without_closed_days(data, *_read_rows(data, endog, exog))
    new = _predictors(data, rows)
    endog = [endog] if np.isscalar(endog) else endog
    target = as_block(new_rows.read(data, endog, "endog"), "endog")
    # Inputs without dates go row by row with the predictors, so date them before sorting.
    if target.index is None and len(target.values) == len(new.values):
        target = replace(target, index=new.index)

    order: Any = slice(None)
    if new.index is not None and is_ordered(new.index):
        order = new.index.argsort()
    new_dates = None if new.index is None else new.index[order]
    timeline = _timeline(data, new_dates, len(new.values))
    index = None if timeline is None else timeline.index

    blocks = [_target(data, target, new, index)]
    later_blocks = [new, *_others(data, new, rows, dict(others))]
    for own, later in zip(data.blocks[1:], later_blocks, strict=True):
        values = np.vstack([own.values, later.values[order]])
        blocks.append(replace(own, values=values, index=index))
    for block in blocks:
        if data.settings.missing == "raise" and block.role != "proxies":
            block.require_complete(ways_out())
    _warn_if_it_jumps(data.y, blocks[0].values[:, 0])

    longer = ModelData(
        blocks, timeline, data.scaler, data.settings, data.fitted, data.known_ahead
    )
    if data.formula:
        longer.formula = data.formula.with_rows(rows)
    return longer


def arguments_of_append(data: ModelData, count: int) -> dict[str, Any]:
    """Return what `append` must be given to go from the first `count` rows to all."""
    if data.formula:
        later = data.formula.later if data.fitted_on else data.formula.data.iloc[count:]
        return {"endog": later}
    if data.timeline is None:
        return {block.role: block.values[count:] for block in data.blocks}
    frames = {b.role: pd.DataFrame(b.values, b.index, b.columns) for b in data.blocks}
    arguments = {role: frame.iloc[count:] for role, frame in frames.items()}
    # Target values that were late come with the new rows.
    last_known = np.flatnonzero(~np.isnan(data.fitted.y[:count]))[-1]
    arguments["endog"] = frames["endog"].iloc[last_known + 1 :]
    return arguments


def relearnt(data: ModelData) -> ModelData:
    """Return data that learn from all their rows, appended ones too."""
    gaps_allowed = data.settings.missing != "raise"
    if data.proxies and gaps_allowed and np.isnan(data.proxies.values[-1]).all():
        warn("The last rows have no proxies, so they are not learnt from. Pass proxies=.")
    formula = data.formula.relearnt() if data.formula else None
    inputs = formula.inputs() if formula else {block.role: block for block in data.blocks}
    if data.known_ahead is not None:  # those are no controls of pass 3
        inputs.pop("controls", None)
    fresh = ModelData.read(**inputs, **asdict(data.settings))
    fresh.formula = formula
    return fresh.knowing(data.known_ahead)
