"""Checking a user's process against the assumptions that its samples' truth can show.

One sample says little, so each gives some numbers that are zero in expectation if an
assumption holds. The study then tests their means over its replications.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from k3prf._core.least_squares import regress
from k3prf._runtime.types import Array
from k3prf.simulation._processes import CONTAMINATED
from k3prf.simulation._sample import Sample, off_the_normalization

_OUTSIDE = "Assumption 1: the target's mean is no linear function of the relevant factors."
_FORESEEN = "Assumption 2: the target's shock is correlated with the factors."
_WEAK = "Assumption 2: a factor is weak, since its loadings shrink as M grows."
_COMMON_ERRORS = "Assumption 3: the predictors' errors share a factor of their own."
_CORRELATED = "Assumption 4: relevant and irrelevant factors are correlated."
_OVERLAP = "Assumption 4: the loadings on relevant and irrelevant factors are correlated."
_NOT_NORMALIZED = "not normalized"  # which breaks nothing, since it can be put right

_NEGLIGIBLE = 0.02  # a correlation, or a share of a variance
_FALSE_ALARM = 1e-5  # for each number
_PAIRS = 20  # of predictors, whose errors are compared
_SHRINKS = 0.1  # the power of M at which the loadings' mean square counts as falling


class Evidence(NamedTuple):
    """What one sample shows."""

    broken: list[str]  # beyond doubt
    deviations: dict[str, Array]  # from zero, by the assumption that they speak against
    is_complete: bool  # whether the truth allowed every check


def _correlations(a: Array, b: Array) -> Array:
    """Correlate each column of `a` with each of `b`."""
    a, b = (v - v.mean(axis=0) for v in (a, b))
    return _cosines(a, b)


def _cosines(a: Array, b: Array) -> Array:
    sizes = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    return a.T @ b / sizes.clip(1e-300)


def _shared_by_errors(x: Array, factors: Array, loadings: Array) -> Array:
    """Estimate the squared correlation of the errors of predictors that are far apart."""
    half = x.shape[1] // 2
    first = np.linspace(0, half - 1, min(_PAIRS, half)).astype(int)
    a, b = (x[:, at] - factors @ loadings[at].T for at in (first, first + half))
    # Each half of the dates estimates the correlation, so their product has no bias.
    early, late = (
        _correlations(a[rows], b[rows]).diagonal()
        for rows in np.array_split(np.arange(len(x)), 2)
    )
    return np.array([np.mean(early * late)])


def strength(sample: Sample) -> float:
    """Return the mean square of the weakest factor's loadings, or NaN if it is unknown."""
    if sample.loadings is None:
        return np.nan
    return float(np.mean(np.square(sample.loadings), axis=0).min())


def evidence(sample: Sample, f: Array, uses_proxies: bool) -> Evidence:
    """Examine a sample whose relevant factors are `f`."""
    k = f.shape[1]
    g = np.empty((len(f), 0)) if sample.g is None else sample.g
    factors, mean = np.hstack([f, g]), sample.conditional_mean
    broken = [_OUTSIDE] * bool(regress(mean[None], f.T).resid.var() > 1e-10 * mean.var())
    deviations = {
        _FORESEEN: _correlations(factors, (sample.y - mean)[:, None]),
        _CORRELATED: _correlations(f, g),
        _NOT_NORMALIZED: np.hstack(off_the_normalization(sample)),
    }
    if uses_proxies and sample.z is not None:
        z = np.reshape(sample.z, (len(f), -1))
        # What the relevant factors leave of the proxies, beside the irrelevant ones
        deviations[CONTAMINATED] = _correlations(regress(z.T, f.T).resid.T, g)

    loadings = sample.loadings
    if loadings is None or loadings.shape != (sample.x.shape[1], factors.shape[1]):
        return Evidence(broken, deviations, is_complete=False)
    deviations[_OVERLAP] = _cosines(loadings[:, :k], loadings[:, k:])
    if len(loadings) > 1:
        deviations[_COMMON_ERRORS] = _shared_by_errors(sample.x, factors, loadings)
    return Evidence(broken, deviations, is_complete=True)


def _is_off(draws: Array, n_predictors: int) -> bool:
    """Whether any mean of ``(replications, numbers)`` is clearly not zero."""
    from scipy.special import stdtrit  # slow to import

    size, count = np.abs(draws.mean(axis=0)), len(draws)
    # Loadings that all replications share are one draw, with an error of about 1 / √M.
    of_one_draw = 6 / np.sqrt(n_predictors)
    reach = np.full(size.shape, np.inf)
    if count > 1:
        spread = draws.std(axis=0, ddof=1)
        of_the_mean = -stdtrit(count - 1, _FALSE_ALARM) * spread / np.sqrt(count)
        reach = np.where(spread > 1e-12, of_the_mean, of_one_draw)
    return bool((size > np.maximum(reach, _NEGLIGIBLE)).any())


def is_weak(strengths: dict[int, Array]) -> bool:
    """Whether `strength` clearly falls from the smallest M to the largest."""
    few, many = min(strengths), max(strengths)
    before, after = (np.log(strengths[m].clip(1e-300)) for m in (few, many))
    if few == many or np.isnan(before).any():
        return False
    # The weakest of several factors looks weaker in a small M, which errs toward no alarm.
    noise = np.sqrt(2 / few) * (1 if np.ptp(before) == 0 else 1 / np.sqrt(len(before)))
    return bool(
        before.mean() - after.mean() > max(_SHRINKS * np.log(many / few), 3 * noise)
    )


class Checked(NamedTuple):
    broken: list[str]
    is_complete: bool
    is_normalized: bool


def judge(
    samples: Sequence[Evidence], n_predictors: int, strengths: dict[int, Array]
) -> Checked:
    """Pool the evidence of the largest size. `strengths` has the replications by M."""
    broken = [text for sample in samples for text in sample.broken]
    broken += [_WEAK] * is_weak(strengths)
    for text in samples[0].deviations:
        draws = np.array([sample.deviations[text].ravel() for sample in samples])
        broken += [text] * _is_off(draws, n_predictors)
    is_normalized = _NOT_NORMALIZED not in broken
    broken = sorted(set(broken) - {_NOT_NORMALIZED})
    return Checked(broken, samples[0].is_complete, is_normalized)
