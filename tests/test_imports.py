"""What importing the package costs, and what a missing extra says."""

import subprocess
import sys

import pytest

from k3prf import K3PRF


def test_import_loads_nothing_optional():
    code = "import k3prf, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = "matplotlib sklearn arch platformdirs dask openpyxl statsmodels patsy scipy"
    assert "k3prf.model" in loaded
    assert not set(heavy.split()) & set(loaded)


def test_a_missing_extra_says_how_to_install_it(y, x, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        K3PRF(y, x).fit().plot_factors()
