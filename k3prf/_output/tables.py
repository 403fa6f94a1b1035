"""Tables of text, laid out from plain values."""

import itertools
from typing import Any, NamedTuple

import pandas as pd

from k3prf._output.escaping import latex_text

WIDTH = 78


class Table(NamedTuple):
    """Cells of text, with one alignment letter for each column."""

    rows: list[list[str]]
    aligns: str
    header: list[str] | None = None
    title: str | None = None

    def widths(self) -> list[int]:
        columns = zip(*self.rows, *filter(None, [self.header]), strict=True)
        widths = [max(map(len, column)) for column in columns]
        spare = max(0, WIDTH - sum(widths) - 2 * (len(widths) - 1))
        each, rest = divmod(spare, len(widths))
        return [width + each + (k < rest) for k, width in enumerate(widths)]

    def latex(self) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(map(latex_text, row)) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule"]
        if self.title:
            span = rf"\multicolumn{{{len(self.aligns)}}}{{c}}"
            lines += [rf"{span}{{{latex_text(self.title)}}} \\", r"\midrule"]
        if self.header:
            lines += [line(self.header), r"\midrule"]
        return "\n".join([*lines, *map(line, self.rows), r"\bottomrule", r"\end{tabular}"])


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

    stubs = frame.index.to_frame().astype(str).to_numpy().tolist()
    values = frame.itertuples(index=False)
    rows = [[*stub, *map(text, row)] for stub, row in zip(stubs, values, strict=True)]
    header = [name or "" for name in frame.index.names] + list(map(str, frame.columns))
    return Table(rows, "l" * frame.index.nlevels + "r" * frame.shape[1], header, title)
