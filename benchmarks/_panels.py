"""The panel that the accuracy and coverage benchmarks share."""

from k3prf import datasets


def quarterly_panel():
    """FRED-QD series with no gap from 1959 to 2023, transformed, 1964Q4 to 2019Q4."""
    fred = datasets.fetch_fred_qd()
    levels = fred.levels[:"2023Q4"].dropna(axis=1)
    # One vintage has an unknown code, which means no transform.
    return datasets.apply_tcodes(levels, fred.tcodes.replace(0, 1))["1964Q4":"2019Q4"]
