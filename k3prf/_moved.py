"""Where the classes that the first release's pickles name are now."""

import importlib
import sys
from functools import partial
from types import ModuleType

_MOVED = {
    "_data.ModelData": "_input.model_data.ModelData",
    "_inputs.Block": "_input.blocks.Block",
    "_timeline.Timeline": "_input.timeline.Timeline",
    "formula.Formula": "_input.formula.Formula",
    "_report.Report": "_output.report.Report",
    "_report.Table": "_output.tables.Table",
    "_uncertainty.BootstrapResults": "BootstrapResults",
    "_uncertainty.PredictabilityTest": "PredictabilityTest",
    "_uncertainty.PredictionResults": "PredictionResults",
    "results.Rotated": "results._factors.Rotated",
    "kernels._Custom": "kernels.Custom",
    "kernels._KellyPruitt": "kernels.KellyPruitt",
}


def _find(module: str, name: str) -> object:
    if f"{module}.{name}" not in _MOVED:
        raise AttributeError(f"module 'k3prf.{module}' has no attribute {name!r}")
    place, _, name = f"k3prf.{_MOVED[f'{module}.{name}']}".rpartition(".")
    return getattr(importlib.import_module(place), name)


def install() -> None:
    """Let pickle find each old name; the package's modules must be imported first."""
    for old in {name.rpartition(".")[0] for name in _MOVED}:
        module = sys.modules.setdefault(f"k3prf.{old}", ModuleType(f"k3prf.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)
