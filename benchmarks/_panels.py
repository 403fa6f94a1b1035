"""The panel that the accuracy and coverage benchmarks share."""

import numpy as np

from k3prf import datasets


def quarterly_panel():
    """FRED-QD series with no gap from 1959 to 2023, transformed, 1964Q4 to 2019Q4."""
    fred = datasets.fetch_fred_qd()
    levels = fred.levels[:"2023Q4"].dropna(axis=1)
    # One vintage has an unknown code, which means no transform.
    return datasets.apply_tcodes(levels, fred.tcodes.replace(0, 1))["1964Q4":"2019Q4"]


# FRED-MD series that forecasters follow: output, jobs, housing, money, rates and prices.
THIRTY = """
    INDPRO IPMANSICS CUMFNS RPI DPCERA3M086SBEA RETAILx UNRATE UEMPMEAN CLAIMSx PAYEMS
    MANEMP USCONS AWHMAN HOUST PERMIT AMDMNOx BUSINVx M2SL BUSLOANS FEDFUNDS GS10 GS1
    T10YFFM EXJPUSx OILPRICEx WPSFD49207 CPIAUCSL CPIULFSL PCEPI CES0600000008
""".split()  # noqa: SIM905


def thirty_series():
    """Return their levels from 1975, which of them have a log code, and all predictors."""
    fred = datasets.load_fred_md()
    in_logs = fred.tcodes[THIRTY] >= 4
    return fred.levels[THIRTY]["1975":], in_logs, fred.transformed()["1975":]


def scored(values, in_logs):
    """Take the logs of the columns that have a log code."""
    return values.apply(lambda v: np.log(v.clip(lower=1e-9)) if in_logs[v.name] else v)


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean(axis=1))
