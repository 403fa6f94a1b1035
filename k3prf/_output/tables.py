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
        columns = zip(*self.rows, *filter(None, [self.header]), strict=True)
        widths = [max(map(len, column)) for column in columns]
        spare = max(0, WIDTH - sum(widths) - 2 * (len(widths) - 1))
        each, rest = divmod(spare, len(widths))
        return [width + each + (k < rest) for k, width in enumerate(widths)]


def facts(title: str, left: dict[str, Any], right: dict[str, Any]) -> Table:
    """Lay out two columns of labelled values."""
    sides = ([(f"{k}:", str(v)) for k, v in side.items()] for side in (left, right))
    rows = [[*a, *b] for a, b in itertools.zip_longest(*sides, fillvalue=("", ""))]
    return Table(rows, "lrlr", title=title)


def from_frame(frame: pd.DataFrame, title: str | None = None, form: str = ".4g") -> Table:
    """Lay out a frame, with its index as the first columns."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return "" if pd.isna(cell) else format(cell, form)
        return str(cell)

    keys = frame.index.to_frame().astype(object).itertuples(index=False)
    stubs = [[f"{k:.4g}" if isinstance(k, float) else str(k) for k in key] for key in keys]
    values = frame.itertuples(index=False)
    rows = [[*stub, *map(text, row)] for stub, row in zip(stubs, values, strict=True)]
    header = [name or "" for name in frame.index.names] + list(map(str, frame.columns))
    aligns = "l" * frame.index.nlevels + "r" * frame.shape[1]
    symbols = [heading(name or "") for name in frame.index.names]
    symbols += [heading(name, str(frame.columns.name)) for name in frame.columns]
    return Table(rows, aligns, header, title, symbols)
