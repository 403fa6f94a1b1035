"""New rows for a fitted model: its predictors, and the target's lags at them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from k3prf._core.pairs import lagged
from k3prf._input.blocks import Block, as_block, reindex, select_columns
from k3prf._input.model_data import ModelData
from k3prf._input.timeline import agree, require_unique, same_sample
from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array


def predictors(data: ModelData, exog: Any) -> Block:
    """Return new predictors in the model's order and scale."""
    exog = data.formula.predictors(exog) if data.formula else exog
    width = data.exog.values.shape[1]
    if isinstance(exog, pd.Series) and width > 1:
        exog = pd.DataFrame([exog])
    named = data.exog.columns is not None and isinstance(exog, pd.DataFrame)
    block = as_block(select_columns(exog, data.names) if named else exog, "exog")
    values = block.values
    if not named:
        values = values.T if width > 1 and np.ndim(exog) == 1 else values
        if values.shape[1] != width:
            raise ValueError(
                f"exog has {values.shape[1]} columns, and the model was given "
                f"{width}. Pass the same predictors in the same order."
            )
        values = data.scaler.select(values)
    own, index = data.endog.index, block.index
    if isinstance(own, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        block = replace(block, index=index.tz_localize(None).to_period(own.freq))
    x, usable = data.scaler.apply(values)
    if not usable.all():
        block = replace(block, values=values, columns=data.names)
        raise ValueError(
            "exog has missing values (NaN) "
            f"{block.locate(np.isnan(values) & ~usable[:, None])}. Leave those rows "
            'out, or fit with missing="impute" if only some columns are missing.'
        )
    return replace(block, values=x)


def _target_in(data: ModelData, frame: pd.DataFrame) -> Any:
    """Return the column of new data that continues the target, if there is one."""
    if data.formula:
        return data.formula.target(frame)
    name = data.endog.names[0]
    if data.endog.columns is None or name not in frame:
        return None
    # A transformed target keeps its name, so the values must agree as well.
    if name in data.exog.names:
        own = pd.DataFrame(data.exog.values[:, data.exog.names.index(name)])
        return frame[name] if agree(own, pd.DataFrame(data.y)) else None
    if not agree(data.endog.frame(), as_block(frame[name], "endog").frame()):
        raise ValueError(
            f"The column {name} differs from the model's target on the same dates, "
            "so it is unclear which gives the lags. Pass the right one as endog."
        )
    return frame[name]


def lags(data: ModelData, new: Block, exog: Any, endog: Any) -> Array:
    """Return the target's lags at `new`, from `endog`, `exog` and the model's own."""
    count = len(new.values)
    found = np.full((1, data.lags, count), np.nan)
    if not data.lags:
        return found
    if endog is None and isinstance(exog, pd.DataFrame):
        endog = _target_in(data, exog)
    given = None if endog is None else as_block(endog, "endog")
    dated = given is None or given.index is not None
    if dated and data.timeline is not None and new.index is not None:
        ours = same_sample(pd.DataFrame(data.x, data.timeline.index), new.frame())
        for source in filter(None, (data.endog if ours else None, given)):
            require_unique(source.index, "endog")
            for k in range(data.lags):
                past = reindex(source, data.timeline.shift(new.index, -k)).values[:, 0]
                np.copyto(found[0, k], past, where=~np.isnan(past))
    elif given is not None:
        rows = np.arange(count) + len(given.values) - count
        found = lagged(given.values.T[:1], data.lags, rows)
    if np.isnan(found).any():
        rows = np.flatnonzero(np.isnan(found).any(axis=(0, 1)))
        where = listing(rows if new.index is None else new.index[rows])
        raise ValueError(
            f"The model uses {data.lags} lags of the target, which are unknown at "
            f"rows {where}. Pass endog: the target by date, or an array that ends "
            f"at the last row of exog and starts {data.lags - 1} rows before it."
        )
    return found
