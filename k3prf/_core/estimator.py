"""What a model is on arrays. Its results class and the backtest both call this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from k3prf._core import multiply
from k3prf._core.distribution import Distribution, Symmetric
from k3prf._core.folds import apart, held_out_errors
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._core.sample import Origins, Predictors, T, Targets
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows


class Basis:
    """What an estimator learns from the predictors alone. This one learns nothing."""

    def features(self, predictors: Predictors) -> Array:
        """Return what the estimator sees of each row; none may depend on a later row."""
        return predictors.x

    def grams(self, features: Array, reused: bool) -> list[Gram]:
        """Return any kernel matrices; `reused` says that many fits will share them."""
        return []


B = TypeVar("B", bound=Basis)


class Workspace(Generic[B]):
    """A sample's features and kernel matrices, which all targets and horizons share.

    It can be large, so results make one when they need it, and do not keep it.
    """

    def __init__(self, basis: B, predictors: Predictors, reused: bool = False) -> None:
        self.basis = basis
        self.x = basis.features(predictors)
        self.grams = basis.grams(self.x, reused)

    def origins(self, targets: T, rows: Rows, linear: Array) -> Origins[T]:
        """Return rows of the sample, to forecast from."""
        return Origins(multiply.take(self.x, rows), linear, targets, rows, in_sample=True)

    def later_origins(self, predictors: Predictors, targets: T, rows: Rows) -> Origins[T]:
        """Return rows of `predictors`, which start with the sample's and may go on."""
        x = self.x if rows.max() < len(self.x) else self.basis.features(predictors)
        return Origins(x[rows], targets.linear(rows), targets, rows)


@contextmanager
def holding_out() -> Iterator[None]:
    """Say that a sample which is too short is so only without a block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"The model cannot be refitted with a block held out. {error}"
        ) from error


@dataclass(frozen=True)
class Training(Generic[B, T]):
    """What one fit learns from."""

    workspace: Workspace[B]
    targets: T
    pairs: Pairs
    held: Pairs | None = None  # the block that this fit will be tested on

    @property
    def x(self) -> Array:
        """The features of the pairs: ``(pairs, ...)``."""
        return multiply.take(self.workspace.x, self.pairs.rows)

    def permitted(self, other: Pairs) -> Pairs:
        """Return those of some other pairs that do not give the held-out block away."""
        return other if self.held is None else apart(other, self.held)


class Estimator(ABC, Generic[B, T]):
    """A specification that forecasts many targets at once.

    It must `fit` and `predict`. All else has a general form that serves any estimator.
    `B` and `T` are the types that `learn_basis` and `learn_targets` return.
    """

    @abstractmethod
    def fit(self, training: Training[B, T]) -> Any:
        """Return the fit of every target, from `training` alone."""

    @abstractmethod
    def predict(self, fit: Any, workspace: Workspace[B], origins: Origins[T]) -> Array:
        """Return a fit's forecasts: ``(targets, origins)``."""

    def learn_basis(self, predictors: Predictors) -> Basis:
        """Do the work that serves all targets."""
        return Basis()

    def learn_targets(self, targets: Targets) -> Targets:
        """Do the work that serves all horizons."""
        return targets

    def fit_steps(
        self,
        workspace: Workspace[B],
        targets: T,
        whole: Sequence[Pairs],
        folded: Sequence[Pairs],
    ) -> tuple[list[Any], list[Array]]:
        """Return a fit for each of `whole`, and `held_out_errors` for each of `folded`."""

        def forecast_block(known: Pairs, held: Pairs) -> Array:
            fit = self.fit(Training(workspace, targets, known, held))
            origins = workspace.origins(targets, held.rows, held.linear)
            return self.predict(fit, workspace, origins)

        trainings = [Training(workspace, targets, pairs) for pairs in whole]
        fits = [self.fit(training) for training in with_progress(trainings, "step")]
        if not folded:
            return fits, []
        with holding_out():
            steps = with_progress(folded, "step")
            errors = [held_out_errors(pairs, forecast_block) for pairs in steps]
        return fits, errors

    def fit_spread(self, training: Training[B, T], errors: Array) -> Any:
        """Return what `distribution` needs of the held-out errors, ``(targets, pairs)``."""
        return errors

    def distribution(
        self, spread: Any, forecasts: Array, origins: Origins[T]
    ) -> Distribution:
        """Return the distribution of the outcomes around their forecasts."""
        return Symmetric(forecasts, spread)
