"""One fit, against scikit-learn. Run: python benchmarks/fit.py"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from _timing import side_by_side

from k3prf import K3PRF, kernels

FIXED = kernels.Gaussian(14)


def draw(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, columns))
    return x, x[:, 0] + x[:, 1] ** 2 + rng.standard_normal(rows)


def small():
    from sklearn.cross_decomposition import PLSRegression

    x, y = draw(120, 201)
    x, y, new = x[:-1], y[:-1], x[-1:]
    jobs = {
        "PLSRegression(1)": lambda: PLSRegression(1).fit(x, y).predict(new),
        "fixed sigma": lambda: K3PRF(y, x, horizon=0, kernel=FIXED).fit().predict(new),
        "tuned": lambda: K3PRF(y, x, horizon=0).fit().predict(new),
    }
    times = side_by_side(jobs, 1000)
    print("119 x 201, fit and predict (targets: 1 and 5 times PLS at most)")
    for name, seconds in times.items():
        ratio = seconds / times["PLSRegression(1)"]
        print(f"  {name:18}{1e3 * seconds:6.2f} ms {ratio:6.2f} x PLS")


def long():
    from sklearn.kernel_ridge import KernelRidge

    x, y = draw(8000, 200)
    jobs = {
        "ridge": lambda: KernelRidge(kernel="rbf").fit(x, y),
        "ours": lambda: K3PRF(y, x, horizon=0, kernel=FIXED).fit(),
    }
    ridge, ours = side_by_side(jobs, 3).values()
    print("8,000 x 200, fit (target: 8 times faster)")
    print(f"  KernelRidge {ridge:.2f} s, k3prf {ours:.2f} s: {ridge / ours:.1f} times")


def very_long(kernel):
    x, y = draw(30_000, 200)
    start = time.perf_counter()
    res = K3PRF(y, x, horizon=0, kernel=kernel, standardize=False).fit()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # With one proxy, the factor is proportional to K J y: check some rows directly.
    width = 2 * res.kernel.sigma**2
    direct = [np.expm1(-((x - r) ** 2).sum(1) / width) @ (y - y.mean()) for r in x[::3000]]
    ratio = res.factors[::3000, 0] / direct
    error = np.ptp(ratio) / abs(ratio.mean())
    return f"{seconds:.1f} s, {peak:.2f} GB, relative error {error:.0e}"


if __name__ == "__main__":
    print("30,000 x 200, fit (target: under 1 GB for the whole process)")
    for name, kernel in {"fixed sigma": FIXED, "tuned": "gaussian"}.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(f"  {name}: {fresh.submit(very_long, kernel).result()}")
    small()
    long()
