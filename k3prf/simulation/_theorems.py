"""One replication of a rate study: the errors that the three theorems bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._runtime.types import Array
from k3prf.kernels import Linear, as_kernel
from k3prf.model import K3PRF
from k3prf.simulation import _assumptions
from k3prf.simulation._replications import root_mean_square
from k3prf.simulation._sample import Sample, rotations_of

THEOREMS = {
    "factors": "Theorem 1, factors",
    "coefficients": "Theorem 2, coefficients",
    "forecast": "Theorem 3, in sample",
    "forecast_new": "Theorem 3, new rows",
}
# The same errors, if the sample's own moments stand for the limits of Assumption 4
_RENORMALIZED = {"factors": "own factors", "coefficients": "own coefficients"}
COLUMNS = [*THEOREMS, *_RENORMALIZED.values(), "covered", "fault", "strength", "evidence"]


def _fault_of_proxies(sample: Sample, count: int, k: int, are_given: bool) -> str | None:
    """Say why `count` proxies cannot stand one for one for `k` relevant factors."""
    if count < k:
        return "Assumption 5: there are fewer proxies than relevant factors."
    if count > k and are_given:
        return "Assumption 5: there are more proxies than relevant factors."
    reach = sample.proxy_loadings
    if are_given and reach is not None and np.linalg.matrix_rank(reach[:, :k]) < k:
        return "Assumption 5: the proxies miss a relevant factor."
    return None


@dataclass(frozen=True)
class TheoremErrors:
    """Fits the first rows of a sample, and returns its distances from the truth."""

    proxies: str
    kernel: Any
    n_factors: Any
    examined: tuple[int, int] | None  # the size at which a user's process is checked

    def __call__(self, sample: Sample, t: int) -> list[dict[str, Any]]:
        f, own = sample.f, sample.kernel or Linear()
        kernel, n_factors = self.kernel, self.n_factors
        if kernel is None:
            kernel = "gaussian" if f is None else own
        z = sample.z[:t] if self.proxies == "theory" and sample.z is not None else None
        if z is None and n_factors is None and f is not None:
            n_factors = f.shape[1]
        # The theorems cover only the kernel whose features have the true factors.
        covered = f is not None and as_kernel(kernel) == own
        options = {"kernel": kernel, "n_factors": n_factors, "standardize": not covered}
        res = K3PRF(sample.y[:t], sample.x[:t], z, horizon=0, **options).fit()

        truth = sample.conditional_mean
        errors = {
            "forecast": root_mean_square(res.fittedvalues - truth[:t]),
            "forecast_new": root_mean_square(res.predict(sample.x[t:]) - truth[t:]),
        }
        row: dict[str, Any] = {"covered": covered}
        if f is not None:
            row["fault"] = _fault_of_proxies(
                sample, res.n_factors, f.shape[1], z is not None
            )
            if covered and z is not None and row["fault"] is None:
                errors |= self._of_factors(sample, f[:t], res)
            if covered and self.examined is not None:
                row["strength"] = _assumptions.strength(sample)
            if covered and self.examined == (t, sample.x.shape[1]):
                row["evidence"] = _assumptions.evidence(sample, f, z is not None)
        if not np.isfinite(list(errors.values())).all():
            raise ValueError("The sample's truth has NaN or infinite values.")
        return [row | errors]

    def _of_factors(self, sample: Sample, f: Array, res: Any) -> dict[str, float]:
        beta = sample.beta
        if beta is None:
            return {}
        factors, slopes = res.factors, res.params[1:]

        def errors(renormalized: bool) -> dict[str, float]:
            h, g = rotations_of(sample, res, renormalized)
            return {
                "factors": root_mean_square(factors - f @ h.T),
                "coefficients": root_mean_square([slopes - g @ beta[: len(g)]]),
            }

        found = errors(renormalized=False)
        # Only all replications together show whether a user's process is normalized.
        if self.examined is not None:
            own = errors(renormalized=True)
            found |= {_RENORMALIZED[name]: error for name, error in own.items()}
        return found


def examine(
    table: pd.DataFrame, declared: list[str] | None
) -> tuple[pd.DataFrame, list[str] | None, bool]:
    """Return the errors to report, the broken assumptions, and whether it renormalized.

    The assumptions are None if neither the process nor its samples can tell.
    """
    broken = [*(declared or ()), *table["fault"].dropna().unique()]
    can_tell = declared is not None
    examined = table[table["evidence"].notna()]
    renormalized = False
    if len(examined):
        by_size = table.dropna(subset="forecast").groupby("M")["strength"]
        strengths = {m: own.to_numpy(float) for m, own in by_size}
        found = _assumptions.judge(
            list(examined["evidence"]), examined["M"].max(), strengths
        )
        broken += found.broken
        can_tell |= found.is_complete
        renormalized = not found.is_normalized and table["own factors"].notna().any()
    if renormalized:
        table = table.assign(**{name: table[own] for name, own in _RENORMALIZED.items()})
    breaks = list(dict.fromkeys(broken)) if broken or can_tell else None
    return table, breaks, bool(renormalized)
