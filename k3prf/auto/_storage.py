"""An automatic forecaster's estimation, to and from plain content."""

from dataclasses import asdict, replace
from typing import cast

from k3prf._base.storage import Content
from k3prf._core.estimation import Estimation
from k3prf._core.members import Members
from k3prf._core.scaling import Scaler
from k3prf.auto._estimator import AutoEstimator, AutoFit
from k3prf.auto._features import Memory, RememberedRows
from k3prf.auto._spread import Spread
from k3prf.auto._targets import AutoTargets
from k3prf.auto._transform import Transform

# A saved fit goes on with the design that made it.
DESIGNS: dict[int, type[AutoEstimator]] = {AutoEstimator.design: AutoEstimator}


def _memory_content(memory: Memory) -> Content:
    return asdict(memory) | {"transform": (memory.transform.diff, memory.transform.log)}


def _restore_memory(saved: Content) -> Memory:
    fields = dict(saved)
    fields["transform"] = Transform(*saved["transform"])
    fields["scaler"] = Scaler(**saved["scaler"])
    return Memory(**fields)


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


def _restore_fit(saved: Content, transform: Transform) -> AutoFit:
    return AutoFit(
        Members(saved["shares"], saved["intercepts"], saved["slopes"]),
        transform,
        periods=saved["periods"],
        rows=saved["rows"],
        loadings=saved["loadings"],
        weights=saved["weights"],
    )


def estimation_content(estimation: Estimation) -> Content:
    """Return all that one target's forecasts depend on, so that no design changes them."""
    basis = cast(RememberedRows, estimation.basis)
    targets = cast(AutoTargets, estimation.targets)
    return {
        "estimator": asdict(cast(AutoEstimator, estimation.estimator)),
        "memory": _memory_content(basis.memory),
        "sigmas": basis.sigmas,
        "transform": (targets.transform.diff, targets.transform.log),
        "offsets": targets.offsets,
        "fits": {h: _fit_content(fit) for h, fit in estimation.fits.items()},
        "errors": {h: errors[:, 0] for h, errors in estimation.errors.items()},
        "spreads": {h: asdict(spread) for h, spread in estimation.spreads.items()},
    }


def restore_estimation(saved: Content, targets: AutoTargets) -> Estimation:
    """Undo `estimation_content`, given what a new model makes of the same data."""
    transform = Transform(*saved["transform"])
    return Estimation(
        DESIGNS[saved["estimator"]["design"]](**saved["estimator"]),
        RememberedRows(_restore_memory(saved["memory"]), saved["sigmas"]),
        replace(targets, transform=transform, offsets=saved["offsets"]),
        fits={h: _restore_fit(fit, transform) for h, fit in saved["fits"].items()},
        errors={h: errors[:, None] for h, errors in saved["errors"].items()},
        spreads={h: Spread(**spread) for h, spread in saved["spreads"].items()},
    )
