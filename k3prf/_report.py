"""A statsmodels summary that escapes its text. Importing this loads statsmodels."""

from __future__ import annotations

import csv
import html
import io
import itertools
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from k3prf._text import csv_text, latex_text

_WIDTH = 78


class Table(NamedTuple):
    """Cells of text, with one alignment letter for each column."""

    rows: list[list[str]]
    aligns: str
    header: list[str] | None = None
    title: str | None = None

    def simple(self, escape: Callable[[str], str] = str) -> SimpleTable:
        # SimpleTable would centre every heading.
        cells = zip(self.header or (), self.aligns, self._widths(), strict=False)
        header = [c.ljust(w) if a == "l" else c.rjust(w) for c, a, w in cells]
        return SimpleTable(
            [[escape(cell) for cell in row] for row in self.rows],
            headers=list(map(escape, header)) if header else None,
            title=escape(self.title or ""),
            data_aligns=self.aligns,
            txt_fmt={
                "colsep": "  ",
                "table_dec_below": "=",
                "colwidths": self._widths(),
            },
        )

    def _widths(self) -> list[int]:
        columns = zip(*self.rows, *filter(None, [self.header]), strict=True)
        widths = [max(map(len, column)) for column in columns]
        spare = max(0, _WIDTH - sum(widths) - 2 * (len(widths) - 1))
        each, rest = divmod(spare, len(widths))
        return [width + each + (k < rest) for k, width in enumerate(widths)]

    def latex(self) -> str:
        # SimpleTable escapes only some cells and some characters.
        def line(row: list[str]) -> str:
            return " & ".join(map(latex_text, row)) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule"]
        if self.title:
            span = rf"\multicolumn{{{len(self.aligns)}}}{{c}}"
            lines += [rf"{span}{{{latex_text(self.title)}}} \\", r"\midrule"]
        if self.header:
            lines += [line(self.header), r"\midrule"]
        return "\n".join(
            [*lines, *map(line, self.rows), r"\bottomrule", r"\end{tabular}"]
        )


def facts(title: str, left: dict[str, Any], right: dict[str, Any]) -> Table:
    """Lay out two columns of labelled values."""
    sides = ([(f"{k}:", str(v)) for k, v in side.items()] for side in (left, right))
    rows = [[*a, *b] for a, b in itertools.zip_longest(*sides, fillvalue=("", ""))]
    return Table(rows, "lrlr", title=title)


def from_frame(
    frame: pd.DataFrame, title: str | None = None, form: str = ".4g"
) -> Table:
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


class Report(Summary):
    """Tables and notes as text, HTML, LaTeX or CSV."""

    def __init__(self, tables: Sequence[Table], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self._tables, self._notes = tables, list(notes)
        self.tables = [table.simple() for table in tables]
        self.extra_txt = "\n".join(
            textwrap.fill(f"[{k}] {note}", _WIDTH, subsequent_indent="    ")
            for k, note in enumerate(self._notes, 1)
        )

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables]
        return "\n\n".join([*parts, self.extra_txt]).rstrip()

    def as_html(self) -> str:
        tables = [table.simple(html.escape).as_html() for table in self._tables]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        # The classes keep notebooks from reading dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        tables = [
            f"\\begin{{center}}\n{table.latex()}\n\\end{{center}}"
            for table in self._tables
        ]
        return "\n\n".join([*tables, *map(latex_text, self._notes)])

    def as_csv(self) -> str:
        rows: list[list[str]] = []
        for table in self._tables:
            rows += [[table.title or ""], *filter(None, [table.header]), *table.rows]
        rows += [[note] for note in self._notes]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(csv_text, r) for r in rows)
        return out.getvalue()
