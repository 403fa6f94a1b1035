import numpy as np
import pytest
from numpy.testing import assert_allclose

from k3prf import K3PRF
from k3prf.simulation import FactorDGP, KernelDGP, rate_study

SIZES = [(60, 60), (150, 150), (400, 400)]


@pytest.mark.parametrize("kernel", ["polynomial", "gaussian"])
def test_the_factors_are_eigenfunctions_of_the_kernel(kernel):
    s = KernelDGP(kernel).sample(3000, 500, seed=0)
    factors = np.c_[s.f, s.g]
    centred = factors - factors.mean(axis=0)
    k = s.kernel(s.x, s.x)
    moments = centred.T @ centred / 3000
    assert_allclose(np.diag(moments), s.factor_variances, 0.2)
    assert_allclose(
        np.diag(centred.T @ k @ centred) / 3000**2, np.diag(moments @ moments), 0.1
    )
    assert len(set(s.factor_variances.round(6))) == len(s.factor_variances)
    assert_allclose(s.conditional_mean, factors @ s.beta)


@pytest.mark.parametrize("kernel", ["polynomial", "gaussian"])
def test_rotations_and_rates(kernel):
    s = KernelDGP(kernel).sample(300, 300, seed=0)
    options = {"horizon": 0, "standardize": False}
    res = K3PRF(s.y, s.x, s.z, kernel=s.kernel, **options).fit()
    h, g = s.rotations(res)
    assert_allclose(h.T @ g, np.eye(len(h)), 0, 1e-9)
    with pytest.raises(ValueError, match="theorems describe"):
        s.rotations(K3PRF(s.y, s.x, s.z, kernel="linear", **options).fit())
    study = rate_study(KernelDGP(kernel), SIZES, 100)
    assert_allclose(study.slopes["slope"], -1, 0, 0.35)
    assert "fails" not in repr(study)


@pytest.mark.parametrize("kernel", ["polynomial", "gaussian"])
def test_a_target_outside_the_proxies_fails(kernel):
    study = rate_study(KernelDGP(kernel, omitted=1), SIZES[1:], 30)
    assert study.slopes.loc["forecast", "slope"] > -0.2
    assert "levels off" in repr(study)
    assert "breaks Assumptions 1 and 5" in repr(study)


def test_the_polynomial_rate_follows_the_predictors():
    study = rate_study(
        KernelDGP("polynomial", predictor_noise=1), [(1500, 6), (1500, 24)], 8
    )
    assert study.slopes.loc["forecast", "slope"] == pytest.approx(-0.9, abs=0.25)  # not -2


def test_weak_factors_are_slower():
    study = rate_study(FactorDGP(loading_decay=0.25), SIZES[1:], 60)
    assert study.slope_new_rows["slope"] == pytest.approx(-0.6, abs=0.2)
    assert "slope of -0.50" in " ".join(repr(study).split())
    assert "holds" not in repr(study)


def test_a_sound_process_is_not_there_yet():
    study = rate_study(FactorDGP(strength=0.1), SIZES, 40)
    assert "not there yet" in repr(study)
    assert "fails" not in repr(study)
    first, second = study.local_slopes["forecast"]
    logs = np.log(study.medians["forecast"].to_numpy())
    assert second == pytest.approx((logs[2] - logs[1]) / np.log((400 / 150) ** 0.5))
    assert second < first


def test_too_few_proxies_never_hold():
    study = rate_study(None, [(20, 20), (50, 50)], 40, proxies="auto", n_factors=1)
    assert "holds" not in repr(study)
    assert "fewer proxies" in repr(study)


def test_an_error_that_stops_falling_fails_without_being_told():
    class Biased:
        def sample(self, T, M, seed):
            return FactorDGP(contamination=0.4).sample(T, M, seed)

    assert "levels off" in repr(
        rate_study(Biased(), [(20, 20), (60, 60), (300, 300), (700, 700)], 60)
    )


def test_default_sizes(monkeypatch):
    asked = []

    def note(process, measure, columns, sizes, reps, *rest):
        asked.append((sizes, reps))
        raise InterruptedError

    monkeypatch.setattr("k3prf.simulation._rates.replicate", note)
    with pytest.raises(InterruptedError):
        rate_study()
    assert asked == [([(n, n) for n in (200, 400, 800, 1600)], 400)]
