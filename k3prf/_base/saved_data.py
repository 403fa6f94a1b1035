"""A model's data and formula, to and from plain content."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

from k3prf._base.storage import Content
from k3prf._input import appending
from k3prf._input.blocks import Block, as_block
from k3prf._input.model_data import ModelData
from k3prf._output import archive
from k3prf._runtime.checks import listing

COMMON_OPTIONS = ("horizon", "aggregate", "missing")


def data_content(data: ModelData, options: Content) -> Content:
    """Return the inputs, and all options from which a model can be made again."""
    fitted = data.fitted
    common_options = {name: getattr(data.settings, name) for name in COMMON_OPTIONS}
    appended = None
    if data.fitted_on is not None:
        appended = appending.arguments_of_append(data, len(fitted.y))
    return {
        "inputs": {block.role: [block.values, block.columns] for block in fitted.blocks},
        "index": fitted.exog.index,
        "appended": appended,
        "options": common_options | options,
        "formula": _formula_content(fitted.formula) if fitted.formula else None,
    }


def model_arguments(content: Content) -> dict[str, Any]:
    """Return what `data_content` saved, as the arguments of the model."""
    inputs = {
        role: Block(role, values, content["index"], columns, saved=True)
        for role, (values, columns) in content["inputs"].items()
    }
    return inputs | content["options"]


def _formula_content(formula: Any) -> Content:
    """Return the formula's text and data, and the variables that it uses."""
    values, modules, from_caller = {}, {}, []
    for name, value in formula.namespace.items():
        if isinstance(value, ModuleType):
            modules[name] = value.__name__
        elif archive.can_hold(value):
            values[name] = value
        else:
            from_caller.append(name)
    return {
        "text": formula.text,
        "proxies": formula.proxies,
        "controls": formula.controls,
        "integers": list(formula.integers),
        "data": formula.data,
        "values": values,
        "modules": modules,
        "from_caller": from_caller,
    }


def formula_code(data: ModelData) -> Content:
    """Return a formula's variables for a pickle, which can hold functions too."""
    if data.formula is None:
        return {}
    import cloudpickle  # slow to import

    return {"pickled_scope": cloudpickle.dumps(data.formula.namespace)}


def restore_formula(content: Content, data: ModelData) -> None:
    """Give `data` its saved formula, if it had one."""
    saved = content["formula"]
    if not saved:
        return
    import cloudpickle  # slow to import, and so is the formula's patsy

    from k3prf._input.formula import Formula

    pickled = content["pickled_scope"]
    if pickled is None:
        variables = _variables(saved, content["scope"])
    else:
        variables = cloudpickle.loads(pickled)
    data.formula = Formula(
        saved["text"], saved["proxies"], saved["data"], variables, saved["controls"]
    )
    data.formula.integers = tuple(saved.get("integers", ()))
    if pickled is None:
        _require_same_columns(data, data.formula)


def _variables(saved: Content, scope: Content) -> Content:
    """Return a formula's variables: from the file, and from the caller of `load`."""
    if absent := [name for name in saved["from_caller"] if name not in scope]:
        raise archive.Mismatch(
            f"The formula uses {listing(absent)}, which the file cannot hold. Define or "
            "import the same before load, or pass it in eval_env."
        )
    modules = {name: importlib.import_module(m) for name, m in saved["modules"].items()}
    from_caller = {name: scope[name] for name in saved["from_caller"]}
    return modules | from_caller | saved["values"]


def _require_same_columns(data: ModelData, formula: Any) -> None:
    """Refuse functions that no longer give the saved data. A gap proves nothing."""
    try:
        inputs = formula.inputs()
        for block in (data.endog, data.exog):
            again = as_block(inputs[block.role], block.role).values
            again = np.where(np.isnan(again), block.values, again)
            np.testing.assert_allclose(again, block.values, 1e-9, 1e-12)
    except (ValueError, AssertionError) as error:
        raise archive.Mismatch(
            "The formula no longer gives the data that it gave when it was saved. "
            f"Check the definitions of: {listing(formula.namespace)}."
        ) from error
