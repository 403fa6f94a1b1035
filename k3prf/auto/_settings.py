"""The numbers that make a design of the automatic forecaster."""

from dataclasses import dataclass

from k3prf._core.persistence import PERSISTENT, SMOOTH


@dataclass(frozen=True, kw_only=True)
class AutoSettings:
    """The defaults are today's design. A file stores them all, and its fit keeps them.

    So a change of design is a change here. A new step gets a new field, and the earlier
    designs in ``_releases`` get the value that turns the step off.
    """

    # What is extreme
    recurring: tuple[int, int] = (8, 14)  # a size recurs if 2% of moves reach it: so many
    stands_out: float | None = 3  # times that size
    gross_move: float = 10  # the same: it gets a warning
    after_an_era: int | None = 20  # values must be left
    usual_span: int = 120  # the last changes, which say what is usual now
    shock: float | None = 10  # of their robust deviations
    shock_span: int = 9  # periods in which it is not carried on

    # What is known in advance
    persistent: float = float(PERSISTENT)  # a target that is less rough is differenced
    near_zero: float = 1 / 6  # of a series' highest tenth
    clearly_in_logs: float = 0.8  # the most that changes in logs may be, beside plain ones
    season_in_logs: float = 0.98  # the same, for a seasonal target
    tie_in_logs: float = 1.03  # the same, for one that swings widely
    yearly_waves: int = 3  # sines and as many cosines, for daily data
    control_lags: int = 4  # of the errors in the regression on the controls
    control_rounds: int = 4

    # Its own past
    lags_per_root: float = 0.7  # times √T: 8 lags for 120 values, and 22 for 1,000
    fewest_lags: int = 4
    most_lags: int = 22
    recent_lags: int = 3  # these are taken as they are
    gross: float = 8  # robust deviations, at which the other lags are cut
    lags_apart: int = 5  # held-out blocks keep clear of these; the others count for little
    values_per_lag_apart: int | None = 12  # beyond the first twenty of a short sample
    first_values: int = 4  # a row needs so many up to it; earlier lags repeat the first
    fewest_pairs: int = 12
    fewest_held_out: int | None = 4  # pairs, in a fit without a block
    lag_penalty: float = 2
    calm: float = 0.3  # so that the calmest rows count 11 times as much as usual ones
    calm_span: float = 12
    calm_rounds: int = 3

    # The predictors
    smooth: float = SMOOTH  # a predictor that is less rough is differenced
    spans: tuple[float, ...] = (1, 4, 12)  # a span of 1 is the row itself
    limit: float = 2.5  # standard deviations
    gaussian_spans: int = 2  # the first spans get Gaussian kernels, each its own
    bandwidths: tuple[float, ...] = (0.35, 0.7, 1.4)  # times the median distance, rising
    sum_kernels: bool = True  # or else each bandwidth has its own filter
    exact_rows: int | None = 3000  # longer samples get landmarks
    landmarks: int = 500

    # The members
    shares: tuple[float, ...] = (0.3, 0.35, 0.35)
    gaussian_share: float = 1 / 3  # of the filters; the rest is linear
    relevance: int = 3  # the power of a predictor's correlation that scales it
    factors: tuple[int, ...] = (1, 2, 2)  # two factors count twice
    outlier: float = 3  # robust deviations, at which the filters' targets are cut
    recency: float = 2  # the last pair counts this many times as much as the first
    nearby_horizons: bool = True

    # The distribution
    surprise_span: float = 6
    surprise_share: float = 0.6  # the weight of recent surprises, beside the usual ones
    extreme: float = 3  # times the usual turbulence
    extreme_decay: float = 0.5  # what lies beyond counts horizon ^ −this
    panel_power: float = 0.6  # shrinks the panel's forecast of an error's size
    panel_floor: float = 0.3
    unscaled: float = 0.8  # the weight of the usual spread, far ahead
    far_ahead: int = 24  # periods; up to there that weight rises in a straight line
    backcasts: bool = True  # or else a late target's last periods lie on a straight line
    unrest_power: float = 0.55  # of the mean square of the predictors
    widest: float | None = 3  # times the largest error or move ever: the end of any band
    few_errors: int = 25  # fewer get a warning, and wider bands if they overlap
    cap_errors: bool = True  # in the size of a typical one
    even_draws: int = 4000  # paths behind the intervals in other units
