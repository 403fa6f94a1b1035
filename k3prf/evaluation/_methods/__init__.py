"""The built-in methods, a file for each family, and the names that users call them by."""

from collections.abc import Callable, Mapping
from typing import Any

from k3prf._runtime.checks import one_of
from k3prf.evaluation._methods.autoregressions import AR, DiffusionIndex, Mean
from k3prf.evaluation._methods.components import PCA, Autoencoder, KernelPCA
from k3prf.evaluation._methods.filters import Auto, Combination, KernelFilter
from k3prf.evaluation._methods.regressor import Regressor
from k3prf.evaluation._task import Method

NAMED: dict[str, Callable[[], Method]] = {
    "k3prf": KernelFilter,
    "3prf": lambda: KernelFilter("3prf"),
    "pca": PCA,
    "sq-pc": lambda: PCA(squares="predictors"),
    "pc-sq": lambda: PCA(squares="factors"),
    "kpca": KernelPCA,
    "ae": Autoencoder,
    "ar": AR,
    "di": DiffusionIndex,
    "mean": Mean,
    "ensemble": Combination,
    "auto": Auto,
}


def _as_method(method: Any, seed: int) -> Method:
    if isinstance(method, str):
        name = one_of(method.lower(), "A method's name", NAMED)
        return Autoencoder(seed=seed % 2**32) if name == "ae" else NAMED[name]()
    if isinstance(method, Method):
        return method
    if (
        not isinstance(method, type)
        and hasattr(method, "fit")
        and hasattr(method, "predict")
    ):
        return Regressor(method, seed)
    raise TypeError(
        "A method is a name, an instance of k3prf.evaluation.Method, or an instance of "
        f"a scikit-learn regressor; got {method!r}."
    )


def resolve(methods: Any, seed: int) -> dict[str, Method]:
    """Return the methods by label."""
    if isinstance(methods, Mapping):
        items = [(str(label), method) for label, method in methods.items()]
    else:
        single = isinstance(methods, str) or hasattr(methods, "fit")
        given = [methods] if single or isinstance(methods, Method) else list(methods)
        items = [(x if isinstance(x, str) else type(x).__name__, x) for x in given]
    if not items or len({label for label, _ in items}) < len(items):
        raise ValueError(
            "methods needs at least one method, and a different label for each. To "
            "choose the labels, pass a mapping from label to method."
        )
    return {label: _as_method(method, seed) for label, method in items}
