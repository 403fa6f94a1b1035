"""An automatic forecaster's estimation, to and from plain content."""

from dataclasses import asdict
from typing import cast

from k3prf._base.storage import Content
from k3prf._core.estimation import Estimation
from k3prf._core.members import Members
from k3prf._core.sample import Targets
from k3prf._core.scaling import Scaler
from k3prf.auto._choices import Choices
from k3prf.auto._estimator import AutoEstimator, AutoFit
from k3prf.auto._features import Memory, RememberedRows
from k3prf.auto._spread import Spread
from k3prf.auto._targets import TargetsInUnits
from k3prf.auto._transform import Transform

# A saved fit goes on with the design that made it.
DESIGNS: dict[int, type[AutoEstimator]] = {AutoEstimator.design: AutoEstimator}


def _with_plain_transform(learnt: Memory | Choices) -> Content:
    return asdict(learnt) | {"transform": (learnt.transform.diff, learnt.transform.log)}


def _restore_memory(saved: Content) -> Memory:
    fields = dict(saved)
    fields["transform"] = Transform(*saved["transform"])
    fields["scaler"] = Scaler(**saved["scaler"])
    return Memory(**fields)


def _restore_choices(saved: Content) -> Choices:
    fields = dict(saved)
    fields["transform"] = Transform(*saved["transform"])
    return Choices(**fields)


def _fit_content(fit: AutoFit) -> Content:
    return {
        "shares": fit.members.shares,
        "intercepts": fit.members.intercepts,
        "slopes": fit.members.slopes,
        "periods": fit.periods,
        "rows": fit.rows,
        "loadings": fit.loadings,
        "weights": fit.weights,
    }


def _restore_fit(saved: Content, horizon: int) -> AutoFit:
    return AutoFit(
        Members(saved["shares"], saved["intercepts"], saved["slopes"]),
        horizon,
        periods=saved["periods"],
        rows=saved["rows"],
        loadings=saved["loadings"],
        weights=saved["weights"],
    )


def estimation_content(estimation: Estimation) -> Content:
    """Return all that one target's forecasts depend on, so that no design changes them."""
    basis = cast(RememberedRows, estimation.basis)
    targets = cast(TargetsInUnits, estimation.targets)
    return {
        "estimator": asdict(cast(AutoEstimator, estimation.estimator)),
        "memory": _with_plain_transform(basis.memory),
        "sigmas": basis.sigmas,
        "choices": _with_plain_transform(targets.choices),
        "offsets": targets.offsets,
        "fits": {h: _fit_content(fit) for h, fit in estimation.fits.items()},
        "errors": {h: errors[:, 0] for h, errors in estimation.errors.items()},
        "spreads": {h: asdict(spread) for h, spread in estimation.spreads.items()},
    }


def restore_estimation(saved: Content, targets: Targets) -> Estimation:
    """Undo `estimation_content`, given the same data."""
    estimator = DESIGNS[saved["estimator"]["design"]](**saved["estimator"])
    choices = _restore_choices(saved["choices"])
    return Estimation(
        estimator,
        estimator.restore_basis(_restore_memory(saved["memory"]), saved["sigmas"]),
        estimator.restore_targets(targets, choices, saved["offsets"]),
        fits={h: _restore_fit(fit, h) for h, fit in saved["fits"].items()},
        errors={h: errors[:, None] for h, errors in saved["errors"].items()},
        spreads={h: Spread(**spread) for h, spread in saved["spreads"].items()},
    )
