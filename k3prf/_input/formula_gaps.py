"""Keeping a gap a gap in formulas, where patsy or a comparison would lose it.

``x > 0`` is False where x is missing. To find the rows that such an answer reaches, each
comparison in a factor is wrapped in `_compared`, and the factor is evaluated again with
one comparison at a time reversed on its gaps. The rows that change are unknown.
"""

import ast
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy import mgcv_cubic_splines, splines, state

from k3prf._runtime.types import Mask

_COMPARING = {"gt", "ge", "lt", "le", "eq", "ne", "between", "isin", "isclose", "equal"}
_COMPARING |= {"greater", "greater_equal", "less", "less_equal", "not_equal", "digitize"}


class _Probe(NamedTuple):
    """One evaluation of a factor."""

    reverse: int | None  # the comparison to reverse on its gaps
    gaps: list[Mask]  # collects the gaps that all comparisons meet


_PROBE: ContextVar[_Probe | None] = ContextVar("probe", default=None)


def _compared(k: int, result: Any, *operands: Any) -> Any:
    """Return the result of comparison `k`, and tell a probe where it met gaps."""
    probe = _PROBE.get()
    shape = np.shape(result)
    masks = [np.asarray(pd.isna(v)) for v in operands if np.shape(v) == shape]
    if probe is None or not shape or not np.any(masks):
        return result
    gaps = np.any(masks, axis=0)
    probe.gaps.append(gaps)
    return result ^ gaps if k == probe.reverse else result


class _MarkComparisons(ast.NodeTransformer):
    """Rewrites ``a > b`` as ``_compared(k, a > b, a, b)``, for k = 0, 1, ..."""

    count = 0

    def _mark(self, node: Any, operands: list[Any]) -> ast.Call:
        arguments = [ast.Constant(self.count), node, *operands]
        self.count += 1
        return ast.Call(ast.Name("_compared"), arguments, [])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        return self._mark(node, [node.left, *node.comparators])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute):
            return node
        as_bool = node.func.attr == "astype" and "bool" in ast.unparse(node.args[:1])  # type: ignore[arg-type]
        if node.func.attr in _COMPARING or as_bool:
            return self._mark(node, [node.func.value, *node.args])
        return node


class Factor(patsy.EvalFactor):
    """A factor that knows where its comparisons turned a gap into True or False."""

    _name: str | None = None  # as the user wrote it, without the marks

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self._name = super().name()
        marker = _MarkComparisons()
        tree = marker.visit(ast.parse(code.strip(), mode="eval"))
        self._count = marker.count
        if marker.count:
            super().__init__(ast.unparse(tree))

    def name(self) -> str:
        return self._name or super().name()

    def unknown_rows(self, learnt: Any, data: Any, rows: int) -> Mask:
        """Return the rows where a gap was compared, and those that the answer reaches."""
        unknown = np.zeros(rows, bool)
        if not self._count:
            return unknown

        def values(reverse: int | None) -> pd.DataFrame:
            """Evaluate the factor, and flag the rows where it compares a gap."""
            probe = _Probe(reverse, [])
            token = _PROBE.set(probe)
            try:
                found = self.eval(learnt, data)
            finally:
                _PROBE.reset(token)
            for gaps in probe.gaps:
                if len(gaps) == rows:
                    unknown[gaps.reshape(rows, -1).any(axis=1)] = True
            boxed = hasattr(found, "contrast")  # by C()
            return pd.DataFrame(np.asarray(found.data if boxed else found))

        usual = values(reverse=None)
        if not unknown.any():
            return unknown
        # A shift or a rolling sum carries the answer to other rows.
        for k in range(self._count):
            changed = (values(reverse=k) != usual) & usual.notna()
            unknown[changed.any(axis=1).to_numpy()] = True
        return unknown


class KeepGaps(patsy.NAAction):
    """Let missing numbers through, for the model's `missing` to deal with."""

    def is_numerical_NA(self, arr: Any) -> Any:
        return np.zeros(len(arr), bool)


def _skipping_gaps(base: Any) -> Any:
    """Make a stateful transform work on the observed values only."""

    def observed(x: Any) -> tuple[Any, Any]:
        values = np.asarray(x, float)
        seen = ~np.isnan(values.reshape(len(values), -1)).any(axis=1)
        return values[seen], seen

    class SkippingGaps(base):
        def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
            super().memorize_chunk(observed(x)[0], *args, **kwargs)

        def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
            values, seen = observed(x)
            if seen.all():
                return super().transform(x, *args, **kwargs)
            found = super().transform(values, *args, **kwargs)
            out = np.full((len(seen), *found.shape[1:]), np.nan)
            out[seen] = found
            return out

    return patsy.stateful_transform(SkippingGaps)


BUILTINS = {
    "_compared": _compared,
    "np": np,
    "center": _skipping_gaps(state.Center),
    "standardize": _skipping_gaps(state.Standardize),
    "scale": _skipping_gaps(state.Standardize),
    "bs": _skipping_gaps(splines.BS),
    "cr": _skipping_gaps(mgcv_cubic_splines.CR),
    "cc": _skipping_gaps(mgcv_cubic_splines.CC),
}
