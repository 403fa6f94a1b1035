"""Tables of text, laid out from plain values."""

import itertools
from typing import Any, NamedTuple

import pandas as pd

from k3prf._output.latex import heading, tabular

WIDTH = 78


class Table(NamedTuple):
    """Cells of text, with one alignment letter for each column."""

    rows: list[list[str]]
    aligns: str
    header: list[str] | None = None
    title: str | None = None
    symbols: list[str] | None = None  # the header in LaTeX

    def latex(self) -> str:
        symbols = self.symbols or list(map(heading, self.header or ()))
        return tabular(self.rows, self.aligns, symbols, self.title)

    def widths(self) -> list[int]:
        """Return the columns' widths as text, widened evenly to fill a line."""
        lines = [*self.rows, self.header] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        between = 2 * (len(widths) - 1)
        spare = max(0, WIDTH - sum(widths) - between)
        each, rest = divmod(spare, len(widths))
        return [width + each + (k < rest) for k, width in enumerate(widths)]


def facts(title: str, left: dict[str, Any], right: dict[str, Any]) -> Table:
    """Lay out two columns of labelled values."""

    def cells(side: dict[str, Any]) -> list[list[str]]:
        return [[f"{label}:", str(value)] for label, value in side.items()]

    lines = itertools.zip_longest(cells(left), cells(right), fillvalue=["", ""])
    rows = [on_left + on_right for on_left, on_right in lines]
    return Table(rows, "lrlr", title=title)


def from_frame(frame: pd.DataFrame, title: str | None = None, form: str = ".4g") -> Table:
    """Lay out a frame, with its index as the first columns."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return "" if pd.isna(cell) else format(cell, form)
        return str(cell)

    def label(key: Any) -> str:
        return f"{key:.4g}" if isinstance(key, float) else str(key)

    index = frame.index.to_frame().astype(object).itertuples(index=False)
    rows = [
        [*map(label, keys), *map(text, cells)]
        for keys, cells in zip(index, frame.itertuples(index=False), strict=True)
    ]
    # Columns with several levels, as from pd.concat, get one heading each.
    columns = [key if isinstance(key, tuple) else (key,) for key in frame.columns]
    axes = list(map(str, frame.columns.names))
    header = [name or "" for name in frame.index.names]
    header += [", ".join(map(str, keys)) for keys in columns]
    aligns = "l" * frame.index.nlevels + "r" * frame.shape[1]
    symbols = [heading(name or "") for name in frame.index.names]
    symbols += [", ".join(map(heading, keys, axes)) for keys in columns]
    return Table(rows, aligns, header, title, symbols)
