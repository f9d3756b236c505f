"""Newton's method with step halving. It is the same whether the sums come from many sites or from one site's rows."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.models.information import Information, independent_columns
from estimators.models.penalty import Penalties, Penalty
from estimators.models.scores import Step
from estimators.models.specification import Specification
from protocol.errors import AnalysisError

MAX_STEPS = 30
# With exact information convergence is quadratic, so after a step this small the coefficients are right to about 1e-9.
_SMALL_STEP = 3e-5
# A step up to this long also ends the search if, at the rate at which the steps shrink, the next would be negligible.
_FAIRLY_SMALL, _NEGLIGIBLE = 1e-4, 3e-7
# Where results are rounded anyway, the totals travel with a step that is expected to be under the first of these.
# If it is shorter than the second, they are corrected by their slopes, which leaves an error of its square.
_EXPECTED, SHORT_STEP = 6e-5, 1e-4
# A correction beyond this share of its step is not to be trusted. Under separation it is most of the step.
_MOST_BEND = 0.3
# The largest root mean square change of the linear predictor in one step, and the largest spread that it may reach.
_LONGEST_STEP = 2.0
_SEPARATED_SD = 9.0
# An "auto" penalty is chosen afresh at this many steps and then held, so that the steps converge.
_CHOOSING_STEPS = 4
# A penalty would give finite weights, and so hide that the arms cannot be compared.
OVERLAP_ADVICE = (
    "Narrow the eligibility to patients who could have had any arm, and check that no covariate was recorded after "
    "the treatment was chosen."
)
# The ridge penalty of a regression that has no finite fit, and no limit that only concerns some levels.
RESCUE_RIDGE = 1.0
# Levels that decide the arm may hold this share of the rows. Beyond it, the arms are not comparable.
_MOST_DECIDED = 0.05


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model. `information` is from the last step's start, and None outside the site for a fit in place."""

    numbers: Array  # the coefficients that travel, then flags
    kept: Array  # (size,) False for a dropped column
    rows: int = 0
    loss: float = 0.0
    information: Information | None = None
    steps: int = 0
    strengths: Mapping[str, float] = field(default_factory=dict)  # of its penalties, which `loss` leaves out
    penalty: Any = 0.0  # (size, size) Λ, which `information` includes
    weight: float = 1.0  # the information of the intercepts
    own_intercepts: int = 0  # how many the sites fitted for themselves
    separated: int | None = None  # a coefficient without a finite estimate. The predictions are at their limits
    rescued: bool = False  # whether, instead of that limit, it is a fit under `RESCUE_RIDGE`
    failed: Mapping[int, AnalysisError] = field(default_factory=dict)  # of separate predictors, those without a fit
    is_informed: bool = False  # whether `information` is exact, and close enough to these coefficients for a variance

    @property
    def rank(self) -> int:
        return int(self.kept.sum()) + self.own_intercepts

    def informed(self, matrix: Array) -> "Fit":
        """With the unpenalised information at the final coefficients."""
        assert self.information is not None
        return replace(self, information=self.information.renewed(matrix, self.penalty), is_informed=True)


class Trial(NamedTuple):
    """The numbers at which the search wants the sums."""

    numbers: Array
    is_close: bool = False  # whether this should be the last step. Its information must then be exact


class Pace(NamedTuple):
    """How a search differs from the plain one."""

    start: Array | None = None  # better numbers to start from than those of the fit without slopes
    early: bool = False  # whether a step may be `is_close`
    small: Callable[[int], float] | None = None  # by the count of steps, that which ends one without exact information


_PLAIN = Pace()


class FitError(AnalysisError):
    def __init__(self, model: Specification, separated: bool, position: int) -> None:
        self.separated, self.position = separated, position
        term = model.design.names[model.columns[position]]
        self.of_treatment = model.role == "treatment"
        if self.of_treatment:
            super().__init__(
                f"The arms do not overlap, or hardly: in the {model.title}, '{term}' all but decides the treatment "
                f"(separation). {OVERLAP_ADVICE} Merge a rare level. In a trial, give the allocation."
            )
            return
        problem = (
            f"has no finite fit: '{term}' separates the rows (separation)"
            if separated
            else f"did not converge in {MAX_STEPS} steps; '{term}' was still moving"
        )
        rescue = "raise ridge" if model.penalty and model.penalty.ridge else "set a ridge penalty, as in ridge = 1"
        if model.role == "membership":
            super().__init__(
                f"The {model.title} {problem}, so the sites have no patients alike in it. If it is a feature of the "
                "site and not of the patient, leave it out of membership_model, and compare the sites by it in `meta`."
            )
            return
        super().__init__(f"The {model.title} {problem}. Merge rare levels, drop that term, or {rescue}.")


def runaway(model: Specification, numbers: Array) -> FitError:
    return FitError(model, True, _largest(model, numbers))


def newton(model: Specification, null: Array, rows: int, pace: Pace = _PLAIN) -> Generator[Trial, Step, Fit]:
    """Yields each `Trial`, and is sent the sums there. `null` are the numbers of the fit without slopes.

    A model of weights gets no penalty that the plan did not ask for, since that would hide a lack of overlap.
    """
    try:
        return (yield from _steps(model, null, rows, pace, model.penalty))
    except FitError as error:
        if model.role != "outcome" or (model.penalty and model.penalty.ridge):
            raise
        ridge = replace(model.penalty or Penalty(), ridge=RESCUE_RIDGE)
        fit = yield from _steps(model, null, rows, pace._replace(start=None), ridge)
        return replace(fit, separated=error.position, rescued=True)


def _steps(
    model: Specification, null: Array, rows: int, pace: Pace, planned: Penalty | None
) -> Generator[Trial, Step, Fit]:
    size, small, numbers, is_close = model.size, pace.small, null if pace.start is None else pace.start, False
    reach = model.first_reach * (1 if numbers is null else 2)
    kept, spread, step = np.zeros(size, dtype=bool), np.zeros((size, size)), np.zeros(size)
    best, creeping, weight, earlier = np.inf, 0, 1.0, spread
    if not rows or not len(model.places):
        return Fit(numbers, kept, rows, information=Information(spread, kept))
    penalties, choices = penalties_of(model, planned), _CHOOSING_STEPS
    penalty = penalties.matrix()

    def moved(change: Array) -> Array:
        return np.concatenate([numbers[:size] + change, numbers[size:]])

    def cost() -> float:
        return float(numbers[:size] @ penalty @ numbers[:size]) / 2

    for count in range(1, MAX_STEPS + 1):
        loss, intercepts, score, matrix = yield Trial(numbers, is_close)
        was_close, is_close = is_close, False
        if count == 1:
            kept, weight = independent_columns(matrix + penalty), intercepts or 1.0
            spread = matrix / weight
            if (numbers != null)[:size][~kept & (model.columns > 0)].any():
                return (yield from _steps(model, null, rows, pace._replace(start=None), planned))
        # The loss of a close step has noise of its own, so it cannot be compared with the others.
        elif not was_close and not loss + cost() <= best + 1e-10 * (abs(best) + weight):
            step = step / 2
            numbers = moved(-step)
            continue
        taken = step
        try:
            if penalties.has_choice and choices:
                penalties.choose(numbers[:size], loss, score, Information(matrix, kept), rows)
                penalty, choices = penalties.matrix(), choices - 1
            information, score = Information(matrix + penalty, kept), score - penalty @ numbers[:size]
            step = information.solve(score)
        except np.linalg.LinAlgError:
            raise runaway(model, numbers) from None
        if count > 1 and not small:
            step = _bent(step, taken, matrix - earlier, information, spread)
        earlier = matrix
        best, gain, longest = loss + cost(), float(score @ step), np.abs(step).max(initial=0)
        length = np.sqrt(max(float(step @ spread @ step), 0))
        # Under separation a coefficient keeps moving by about 1 a step, and gains next to nothing by it.
        creeping = creeping + 1 if longest > 0.5 and gain < 0.02 * weight / rows and length > 1e-5 else 0
        separated = creeping >= 2 and not np.diag(penalty)[np.abs(step) > 0.5].any()
        if separated and not _has_limit(model, step, length):
            raise runaway(model, step)
        # Nearly collinear columns can trade rounding noise for ever, without changing any prediction.
        before, is_informed = np.abs(taken).max(initial=0), was_close and longest < SHORT_STEP
        is_last = longest < small(count) if small else is_informed or _is_last(longest, before)
        # Under site intercepts the score without slopes has noise, so its step need not lower the loss, or be the last.
        is_noisy = pace.early and model.profiled and count == 1 and numbers is null
        if model.linear or (is_last and not is_noisy) or length < 1e-9 or separated:
            numbers = moved(step)
            loss = best - gain / 2 - cost()
            fit = Fit(numbers, kept, rows, loss, information, count, penalties.strengths, penalty, intercepts or 1.0)
            return replace(fit, separated=_largest(model, step) if separated else None, is_informed=is_informed)
        best = np.inf if was_close or is_noisy else best
        is_close = pace.early and _next_step(model, longest, before) < _EXPECTED
        is_close = is_close and not (penalties.has_choice and choices)
        step = step * min(1.0, min(_LONGEST_STEP, reach * 2.0 ** (count - 1)) / length)
        numbers = moved(step)
        if _predictor_sd(model, numbers, spread) > _SEPARATED_SD:
            raise runaway(model, numbers)
    raise FitError(model, False, _largest(model, step))


def _bent(step: Array, taken: Array, change: Array, information: Information, spread: Array) -> Array:
    """Newton's step with Chebyshev's correction for the third derivatives, which often saves a round.

    The information's `change` over the step last `taken` gives those derivatives along it. The rest are left out.
    """
    along = float(step @ spread @ taken) / max(float(taken @ spread @ taken), np.finfo(float).tiny)
    bend = information.solve(change @ (along * (2 * step - along * taken))) / 2
    return step - bend if np.abs(bend).max() < _MOST_BEND * np.abs(step).max() else step


def _is_last(longest: float, before: float) -> bool:
    """Whether a step ends the search, given the largest change of a coefficient in it and in the step before."""
    return longest < _SMALL_STEP or (longest < _FAIRLY_SMALL and longest**2 < _NEGLIGIBLE * before)


def _next_step(model: Specification, longest: float, before: float) -> float:
    """A guess from the last two. A step is some multiple of the square of the one before, and jitter adds a little."""
    multiple = max(longest / before**2, 0.1) if before else 1.0
    # A few rows can carry much of a Poisson model's information, and their jitter does not average out.
    return multiple * longest**2 + (1e-3 if model.has_classes else 3e-2) * longest


def penalties_of(model: Specification, instead: Penalty | None = None) -> Penalties:
    treatment = model.study.treatment.column
    return Penalties(instead or model.penalty, model.design, model.predictors, treatment, model.linear, model.collect)


def _has_limit(model: Specification, step: Array, length: float) -> bool:
    """Whether only whole levels are separated, as one without events is. Their predictions are then as good as final.

    Where a number separates the rows, the limit is a threshold that rests on the few rows beside it.
    """
    numeric = np.array([bool(term.numerics) for term in model.design.terms])[model.columns]
    if np.abs(step[numeric]).max(initial=0) > 0.05 * np.abs(step).max():
        return False
    return model.role in ("outcome", "missing") or (model.role == "treatment" and length**2 < _MOST_DECIDED)


def _predictor_sd(model: Specification, numbers: Array, spread: Array) -> float:
    """How much the slopes make the linear predictor vary over the federation's rows."""
    intercepts = model.columns == 0
    slopes = np.where(intercepts, 0.0, numbers[: model.size])
    pulled = spread @ slopes
    diagonal = np.diag(spread)[intercepts]
    explained = np.sum(pulled[intercepts] ** 2 / np.where(diagonal > 0, diagonal, np.inf))
    return float(np.sqrt(max(slopes @ pulled - explained, 0)))


def _largest(model: Specification, coefficients: Array) -> int:
    return int(
        np.where((model.columns > 0) | (model.design.width == 1), np.abs(coefficients[: model.size]), -1).argmax()
    )
