"""The summary of a backtest."""

import numpy as np
import pandas as pd

from k3prf._report import Report, facts, from_frame
from k3prf.evaluation._results import LOOK_AHEAD, BacktestResults


def backtest_summary(results: BacktestResults) -> Report:
    """Lay out the design, the R² by horizon, the win shares and the failures."""
    design, title = results._design, "Out-of-sample R-squared by horizon"
    origins = results._dates[design.window :][: results._values.shape[-1]].astype(str)
    counts = (~np.isnan(results._errors(None)[1])).any(axis=0).sum(axis=-1)
    left = {
        "Targets": len(design.targets),
        "Window": f"{design.window}, {design.scheme}",
        "Aggregate": design.aggregate or "none",
        "Missing": design.missing,
    }
    right = {
        "First origin": origins[0],
        "Last origin": origins[-1],
        "Common dates": " to ".join(map(str, sorted({counts.min(), counts.max()}))),
        "Failed forecasts": len(results._failures),
    }
    few = len(design.targets) <= 4
    r2 = results.r2() if few else results._median_r2()
    title = title if few else f"{title}, median over targets"
    tables = [
        facts(results._marked("Backtest"), left, right),
        from_frame(r2, results._marked(title), ".3f"),
    ]
    if len(design.methods) > 1:
        wins = pd.DataFrame({f"within {t}%": results.win_shares(t) for t in (0, 5, 10)})
        tables.append(
            from_frame(wins, results._marked("Best method, % of cases"), ".1f")
        )
    notes = [LOOK_AHEAD] * results.look_ahead
    reasons = results.failures.value_counts(["method", "reason"]).head(3)
    notes += [f"{m} failed {n} times. {why}" for (m, why), n in reasons.items()]
    return Report(tables, notes)
