"""scikit-learn, Dask, imports and memory."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import k3prf
from k3prf import K3PRF, backtest, kernels
from k3prf.evaluation import Method
from k3prf.simulation import rate_study
from k3prf.sklearn import K3PRFRegressor

LAYERS = [
    "_version _checks _memory _parallel _text _core kernels",
    "_date_text _timeline _inputs _data _terms formula datasets",
    "model results ensemble _forecaster _uncertainty "
    "_summary _report _plots _storage _archive",
    "evaluation simulation",
    "_load replication sklearn cli __init__ __main__",
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    statuses = [check["status"] for check in check_estimator(K3PRFRegressor())]
    assert statuses.count("passed") > 40


def test_pipeline_and_grid_search(y, x):
    y, x = y.to_numpy()[1:], x.to_numpy()[:-1]
    pipeline = make_pipeline(StandardScaler(), K3PRFRegressor())
    grid = {"k3prfregressor__sigma": [0.01, 3.0]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3)).fit(x, y)
    expected = K3PRF(y, x, horizon=0, kernel=kernels.Gaussian(3)).fit()
    assert_allclose(search.predict(x), expected.fittedvalues)


def test_dask_gives_the_same_results(panel):
    from distributed import Client, LocalCluster

    class WhereAmI(Method):
        def forecast(self, task):
            return [os.getpid()]

    def work():
        forecasts = backtest(
            panel, ["y", "x1"], [1, 2], ["k3prf", "ensemble"], 80
        ).forecasts
        return forecasts, rate_study(sizes=[(40, 40), (80, 80)], reps=6).errors

    local = work()
    # Port 0 is any free one, so that tests running side by side do not collide.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = work()
        places = backtest(panel, "y", 1, WhereAmI(), 80).forecasts["forecast"]
        assert set(places) <= set(client.run(os.getpid).values())
    for ours, theirs in zip(local, remote, strict=True):
        assert_frame_equal(ours, theirs, check_exact=True)


def test_import_loads_nothing_optional():
    code = "import k3prf, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = "matplotlib sklearn arch pooch dask openpyxl statsmodels patsy scipy"
    assert "k3prf.model" in loaded
    assert not set(heavy.split()) & set(loaded)


def test_a_missing_extra_says_how_to_install_it(y, x, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        K3PRF(y, x).fit().plot_factors()


def test_imports_point_down():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
    root = Path(k3prf.__file__).parent
    for path in root.rglob("*.py"):
        own = level[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                package, *inner = node.module.split(".")
                assert own > 0 or package != "pandas", path
                if package == "k3prf":
                    names = inner[:1] or [alias.name for alias in node.names]
                    assert all(level.get(n, 4) <= own for n in names), (path, names)
            elif isinstance(node, ast.Import):
                assert own > 0 or node.names[0].name != "pandas", path


def test_requests_beyond_memory_are_refused(panel, monkeypatch):
    huge = np.broadcast_to(1.0, (10**7, 10**6))
    with pytest.raises(MemoryError, match=r"needs about .* GB .* the limit is"):
        K3PRF(huge[:, 0], huge)
    with pytest.raises(MemoryError, match="Lower T, M or n_jobs"):
        rate_study(sizes=[(50, 50), (10**7, 10**7)])
    with pytest.raises(MemoryError, match="Lower reps"):
        K3PRF(panel["y"], panel).fit().bootstrap(10**12)
    monkeypatch.setenv("K3PRF_MEMORY_GB", "0.0001")
    with pytest.raises(
        MemoryError, match=r"backtest of 468 forecasts.*limit is 0\.0001 GB"
    ):
        backtest(panel)


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    from k3prf import _memory

    (tmp_path / "memory.max").write_text("200000000\n")
    monkeypatch.setattr(_memory, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    large = np.broadcast_to(1.0, (10**5, 100))
    with pytest.raises(MemoryError, match=r"the limit is 0\.2 GB"):
        K3PRF(large[:, 0], large)
