"""The figures printed in Jat and Padha, "Kernel Three Pass Regression Filter"."""

from importlib import resources

import pandas as pd

METHODS = ("di", "ar", "pca", "sq-pc", "pc-sq", "kpca", "ae", "3prf", "k3prf")
HORIZONS = (1, 2, 3, 4, 6, 8, 10, 12)
# Target, proxies, and the R² of 3prf and k3prf. The paper does not name the series
# behind its inflation table; "d." marks the change in the series that we take for each.
THEORY = (
    ("GDPC1", ("PCECC96", "GPDIC1"), 0.621, 0.768),
    ("GDPC1", ("GPDIC1",), 0.627, 0.748),
    ("GDPC1", ("PCECC96",), 0.589, 0.760),
    ("d.CPIAUCSL", ("d.GDPC1", "d.M2REAL"), 0.265, 0.265),
    ("d.CPIAUCSL", ("d.GDPC1",), 0.037, 0.037),
    ("d.CPIAUCSL", ("d.M2REAL",), 0.350, 0.355),
)


def _read(name: str) -> pd.DataFrame:
    with (resources.files("k3prf.replication") / name).open() as file:
        return pd.read_csv(file)


def r2() -> pd.Series:
    """Return the 16-series tables, by target, method and horizon."""
    table = _read("published_r2.csv")
    # The series plotted in the paper as the S&P 500 has the path of this column.
    table["target"] = table["series"].replace("S&P 500", "S&P PE ratio")
    table["method"] = table["method"].str.lower()
    return table.set_index(["target", "method", "horizon"])["r2"]


def win_shares() -> pd.DataFrame:
    """Return the comparison over all series, by analysis and tolerance."""
    return _read("published_wins.csv").set_index(["analysis", "tolerance"])
