"""Tables for a paper: booktabs, real symbols, and no wider than the text."""

import re
from collections.abc import Iterator
from typing import Any

from k3prf._output.escaping import latex_text

_HEADINGS = {
    **{name: name.capitalize() for name in ("target", "method", "included", "verdict")},
    **{name: name.capitalize() for name in ("slope", "lower", "upper", "mean", "quantity")},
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
# A font, its size beside the normal one, and the space on each side of a cell.
_SIZES = (("", 1, 6), (r"\small", 0.93, 4), (r"\footnotesize", 0.86, 3))


def heading(name: Any, axis: str = "") -> str:
    """Return a column's heading; `axis` is the name of all columns. Users' stay text."""
    if axis.startswith("horizon") and isinstance(name, int):
        return f"$h={name}$"
    own = axis not in ("method", "quantity") and name in _HEADINGS
    return _HEADINGS[name] if own else latex_text(name)


def _cell(text: str) -> str:
    return "$-$" + text[1:] if re.fullmatch(r"-[\d.]+", text) else latex_text(text)


def _points(code: str) -> float:
    """Estimate the width of a cell, on the generous side."""
    text = re.sub(r"[${}_]", "", re.sub(r"\\[a-zA-Z]+", "M", code))
    wide = {"=": 13.5, "-": 8, ".": 2.8, " ": 3.4, "m": 8.4, "w": 7.3, "M": 9.2, "W": 10.3}
    return sum(wide.get(c, 5 if c.isdigit() else 5.3 if c.islower() else 7.8) for c in text)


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
    natural = [
        max(map(_points, column))
        for column in zip(*body, *filter(None, [header]), strict=True)
    ]
    for size in _SIZES:
        widths = [size[1] * width + 2 * size[2] for width in natural]
        if sum(widths) <= _TEXT_WIDTH:
            break

    def one(panel: list[int]) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(row[j] for j in panel) + r" \\"

        lines = [rf"\begin{{tabular}}{{{''.join(aligns[j] for j in panel)}}}", r"\toprule"]
        if title:
            span = rf"\multicolumn{{{len(panel)}}}{{c}}"
            lines += [rf"{span}{{{latex_text(title)}}} \\", r"\midrule"]
        if header:
            lines += [line(header), r"\midrule"]
        return "\n".join([*lines, *map(line, body), r"\bottomrule", r"\end{tabular}"])

    panels = list(_panels(widths, len(aligns) - len(aligns.lstrip("l")), _TEXT_WIDTH))
    if len(panels) > 1 and not header:  # labels and their values, side by side
        panels = [[j, j + 1] for j in range(0, len(aligns), 2)]
    code = "\n\\par\\medskip\\noindent\n".join(map(one, panels))
    return (
        f"{{{size[0]}\\setlength{{\\tabcolsep}}{{{size[2]}pt}}%\n{code}}}"
        if size[0]
        else code
    )
