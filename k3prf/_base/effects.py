"""The table of marginal effects, and its plot."""

from __future__ import annotations

import numpy as np
import pandas as pd

from k3prf._base.naming import ByName, Words
from k3prf._input.model_data import ModelData
from k3prf._output import plots
from k3prf._runtime.checks import whole_number

EFFECTS = ("average", "latest")  # the table's columns


def plot_largest(
    table: pd.DataFrame,
    data: ModelData,
    top: int,
    ax: plots.Axes | None,
    descriptions: ByName | None,
) -> plots.Figure:
    largest_first = np.argsort(-table["average"].abs().to_numpy())
    shown = table.iloc[largest_first[: whole_number(top, "top", 1)]]
    words = Words(data.names, descriptions)
    return plots.effects(shown.rename(words), words(data.endog.names[0]), ax)
