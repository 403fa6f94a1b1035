"""A statsmodels summary that escapes its text. Importing this loads statsmodels."""

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from k3prf._output.escaping import console_text, csv_text, latex_text
from k3prf._output.tables import WIDTH, Table

_SIDES = {"l": "left", "r": "right"}


def _as_text(table: Table) -> SimpleTable:
    # SimpleTable would centre every heading.
    cells = zip(table.header or (), table.aligns, table.widths(), strict=False)
    header = [c.ljust(w) if a == "l" else c.rjust(w) for c, a, w in cells]
    form = {"colsep": "  ", "table_dec_below": "=", "colwidths": table.widths()}
    options = {"title": table.title or "", "data_aligns": table.aligns, "txt_fmt": form}
    return SimpleTable(table.rows, header or None, **options)


def _as_html(table: Table) -> str:
    # The styles are inline, since outside a notebook there is no style sheet.
    def line(tag: str, row: list[str]) -> str:
        cells = (
            f'<{tag} style="padding:.15em .8em;text-align:{_SIDES[a]}">'
            f"{html.escape(cell)}</{tag}>"
            for cell, a in zip(row, table.aligns, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    title = html.escape(table.title or "")
    lines = [
        '<table style="border-collapse:collapse;border-block:1px solid;margin:1em 0">',
        f'<caption style="font-weight:bold;padding:.3em">{title}</caption>' * bool(title),
        line("th", table.header) if table.header else "",
        *(line("td", row) for row in table.rows),
    ]
    return "\n".join([*filter(None, lines), "</table>"])


class Report(Summary):
    """Tables and notes as text, HTML, LaTeX or CSV."""

    def __init__(self, tables: Sequence[Table], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self._tables, self._notes = tables, list(notes)
        self.tables = [_as_text(table) for table in tables]
        self.extra_txt = "\n".join(
            textwrap.fill(f"[{k}] {note}", WIDTH, subsequent_indent="    ")
            for k, note in enumerate(self._notes, 1)
        )

    def __repr__(self) -> str:
        return console_text(self.as_text())

    __str__ = __repr__

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables]
        return "\n\n".join([*parts, self.extra_txt]).rstrip()

    def as_html(self) -> str:
        tables = map(_as_html, self._tables)
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        # The classes keep notebooks from reading dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        tables = [
            f"\\begin{{center}}\n{table.latex()}\n\\end{{center}}" for table in self._tables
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
