"""Tables for a paper: booktabs, real symbols, and no wider than the text."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from k3prf._output.escaping import latex_text

_HEADINGS = {
    **{name: name.capitalize() for name in ("target", "method", "included", "verdict")},
    **{name: name.capitalize() for name in ("slope", "lower", "upper", "mean", "quantity")},
    "process": "Process",
    **{name: f"${name}$" for name in "TMN"},
    "horizon": "$h$",
    "delta": r"$\delta$",
    "nobs": "$n$",
    "reps": "Replications",
    "se": "s.e.",
    "mse_ratio": "MSE ratio",
    "mae_ratio": "MAE ratio",
    "dm_statistic": "DM",
    "cw_statistic": "CW",
    **dict.fromkeys(["pvalue", "dm_pvalue", "cw_pvalue"], "$p$"),
    "factors": r"$\hat F_t$",
    "coefficients": r"$\hat\beta$",
    "forecast": r"$\hat y_{t+h}$",
    "forecast_new": r"$\hat y_{t+h}$, new rows",
}
_TEXT_WIDTH = 345  # points, in the article class at 10pt: the narrowest in common use
# The widths in points of characters that are unlike others of their kind.
_ODD_WIDTHS = {
    "=": 13.5,
    "-": 8,
    ".": 2.8,
    " ": 3.4,
    "m": 8.4,
    "w": 7.3,
    "M": 9.2,
    "W": 10.3,
}


class _Font(NamedTuple):
    command: str
    scale: float  # beside the normal size
    padding: int  # points on each side of a cell


_FONTS = (_Font("", 1, 6), _Font(r"\small", 0.93, 4), _Font(r"\footnotesize", 0.86, 3))


def heading(name: Any, axis: str = "") -> str:
    """Return a column's heading; `axis` is the name of all columns. Users' stay text."""
    if axis.startswith("horizon") and isinstance(name, int):
        return f"$h={name}$"
    own = axis not in ("method", "quantity") and name in _HEADINGS
    return _HEADINGS[name] if own else latex_text(name)


def _cell(text: str) -> str:
    return "$-$" + text[1:] if re.fullmatch(r"-[\d.]+", text) else latex_text(text)


def _character_width(char: str) -> float:
    if char in _ODD_WIDTHS:
        return _ODD_WIDTHS[char]
    if char.isdigit():
        return 5
    return 5.3 if char.islower() else 7.8


def _cell_width(code: str) -> float:
    """Estimate the width of a cell in points, on the generous side."""
    text = re.sub(r"\\[a-zA-Z]+", "M", code)  # a command counts as one wide letter
    text = re.sub(r"[${}_]", "", text)
    return sum(map(_character_width, text))


def _largest_font(rows: list[list[str]]) -> tuple[_Font, list[float]]:
    """Return the largest font that fits, or else the smallest, and the columns' widths."""
    natural = [max(map(_cell_width, column)) for column in zip(*rows, strict=True)]
    for font in _FONTS:
        widths = [font.scale * width + 2 * font.padding for width in natural]
        if sum(widths) <= _TEXT_WIDTH:
            break
    return font, widths


def _panels(widths: list[float], stubs: int, room: float) -> Iterator[list[int]]:
    """Split columns into panels that fit, each with the stubs."""
    panel = list(range(stubs))
    for j in range(stubs, len(widths)):
        if len(panel) > stubs and sum(widths[k] for k in [*panel, j]) > room:
            yield panel
            panel = panel[:stubs]
        panel.append(j)
    yield panel


def tabular(
    rows: list[list[str]], aligns: str, header: list[str] | None, title: str | None
) -> str:
    """Return cells of text under a header in LaTeX; shrink or split what is too wide."""
    body = [list(map(_cell, row)) for row in rows]
    font, widths = _largest_font([*body, header] if header else body)

    def environment(panel: list[int]) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(row[j] for j in panel) + r" \\"

        columns = "".join(aligns[j] for j in panel)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        if title:
            span = rf"\multicolumn{{{len(panel)}}}{{c}}"
            lines += [rf"{span}{{{latex_text(title)}}} \\", r"\midrule"]
        if header:
            lines += [line(header), r"\midrule"]
        return "\n".join([*lines, *map(line, body), r"\bottomrule", r"\end{tabular}"])

    stubs = len(aligns) - len(aligns.lstrip("l"))  # the columns of labels on the left
    panels = list(_panels(widths, stubs, _TEXT_WIDTH))
    if len(panels) > 1 and not header:  # labels and their values, side by side
        panels = [[j, j + 1] for j in range(0, len(aligns), 2)]
    code = "\n\\par\\medskip\\noindent\n".join(map(environment, panels))
    if not font.command:
        return code
    settings = rf"{font.command}\setlength{{\tabcolsep}}{{{font.padding}pt}}"
    return "{" + settings + "%\n" + code + "}"
