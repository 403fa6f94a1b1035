"""From each format of saved content to the next."""

import numpy as np

from k3prf._base.storage import UPGRADES, Content
from k3prf._releases import designs

_MODELS = ("k3prf", "ensemble", "auto", "nowcast")
_DESIGNS = {1: ("first design", designs.FIRST), 2: ("auto", designs.SECOND)}


def _from_format_1(content: Content) -> Content:
    """Format 2 brought `append`, landmarks and controls."""
    if content.get("formula"):
        content = content | {"formula": {"controls": None} | content["formula"]}
    return {"formula": None, "appended": None, "points": None} | content


def _of_a_checkpoint(content: Content) -> Content:
    if "forecasts" not in content:
        # Its digests cannot be made again, so every kept origin has to be checked.
        return {"kind": "checkpoint", "methods": None}
    outcome = {name: value for name, value in content.items() if name != "levels"}
    return {"kind": "origin", "outcome": outcome | {"warnings": []}}


def _of_an_automatic_forecaster(content: Content) -> Content:
    if "spreads" not in content:  # a model that is not fitted
        return content
    spreads = {h: spread | {"beyond": 1} for h, spread in content["spreads"].items()}
    appended = content["appended"]
    estimator = {
        "design": content["design"],
        "transform": content["options"]["transform"],
        "saved_with_rows": len(appended["exog"]) if appended else 0,
    }
    choices = {
        "transform": content["transform"],
        "gains": np.zeros(1),
        "effects": np.zeros((1, 0)),
        "never_negative": np.zeros(1, bool),
        "n_lags": 4,
        "limits": np.array([[-np.inf], [np.inf]]),
    }
    no_seasons = np.zeros(len(content["memory"]["transform"][0]))
    return content | {
        "spreads": spreads,
        "estimator": estimator,
        "choices": choices,
        "memory": content["memory"] | {"gains": no_seasons},
    }


def _from_format_2(content: Content) -> Content:
    """Format 3 describes models that are not fitted too, and more of a backtest.

    A backtest's new settings have defaults that mean what the older ones did.
    """
    if "kind" not in content:
        return _of_a_checkpoint(content)
    if content["kind"] == "auto":
        content = _of_an_automatic_forecaster(content)
    if content["kind"] in _MODELS:
        return {"fitted": True} | content
    return content


def _only(fields: Content, names: str) -> Content:
    return {name: fields[name] for name in names.split()}


def _no_later_choices(choices: Content) -> Content:
    """Return no breaks, no yearly cycle, no bounds, and no error in the effects."""
    n_controls, nothing = choices["effects"].shape[1], np.zeros((1, 0))
    return {
        "breaks": {"events": (), "replaced": nothing.astype(bool), "values": nothing},
        "yearly": nothing,
        "covariances": np.zeros((1, n_controls, n_controls)),
        "bounds": (None, None),
        "lately": np.zeros((2, 1)),
    }


def _with_settings(content: Content) -> Content:
    """Replace the number of a design by its settings, which parts of the fit repeated."""
    estimator = dict(content["estimator"])
    name, settings = _DESIGNS[estimator.pop("design")]
    return content | {
        "estimator": estimator | {"name": name, "settings": settings},
        "memory": _only(content["memory"], "transform gains scaler means scales"),
        "choices": content["choices"] | _no_later_choices(content["choices"]),
        "spreads": {
            h: _only(spread, "errors level loadings beyond")
            | {"horizon": h, "largest": np.full(1, np.inf)}
            for h, spread in content["spreads"].items()
        },
    }


def _from_format_3(content: Content) -> Content:
    """Format 4 stores an automatic forecaster's settings, and the filter's new options."""
    if content["kind"] == "k3prf":
        options = content["options"] | {"joint_lags": False}  # beside controls too
        return content | {"options": options, "cov_type": "jackknife", "cov_kwds": {}}
    if content["kind"] == "auto" and content["fitted"]:
        return _with_settings(content)
    return content


def install() -> None:
    UPGRADES.update({1: _from_format_1, 2: _from_format_2, 3: _from_format_3})
