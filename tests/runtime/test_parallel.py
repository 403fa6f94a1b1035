import os

import joblib
from pandas.testing import assert_frame_equal

from k3prf import backtest
from k3prf.evaluation import Method
from k3prf.simulation import rate_study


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
