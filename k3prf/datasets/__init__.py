"""Macroeconomic panels: bundled or read from files, and made stationary."""

from k3prf.datasets._download import fetch_fred_md, fetch_fred_qd
from k3prf.datasets._fred import FredData, load_fred_md, load_gdp, read_fred
from k3prf.datasets._table import read_panel
from k3prf.datasets._transforms import apply_tcodes, hamilton_filter

__all__ = [
    "FredData",
    "apply_tcodes",
    "fetch_fred_md",
    "fetch_fred_qd",
    "hamilton_filter",
    "load_fred_md",
    "load_gdp",
    "read_fred",
    "read_panel",
]
