"""The estimator behind `integrate`: one stream, doubled until a criterion is content."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._checks import warn
from .._samplers.base import Sampler
from ..criteria._base import Criterion, Evidence
from ..criteria._spectral import Spectral
from .combine import combined, linearised
from .controls import Controls, coefficients
from .floors import rounding_floor, underflow_floor, unseen_floor
from .goal import Goal
from .loop import Assessment, Method
from .moments import Array, sum_dtype, to_device
from .points import Draw, balanced, draw_points
from .stream import Integrand, Stream


class Mean(Method):
    """The mean of channel 0 of `function`. Its other channels are the `controls`.

    `notes` may be added to. `zeros_are_exact` says that an output seen only as 0 is known to be 0.
    `undefined` is the reason to stop at, if `combine` gives no finite value.
    """

    def __init__(
        self,
        function: Integrand,
        sampler: Sampler,
        criterion: Criterion,
        confidence: float,
        *,
        replications: int | None,
        pilot: int = 0,
        controls: Controls | None = None,
        combine: Callable[[Tensor], Tensor] | None = None,
        draw: Draw = draw_points,
    ) -> None:
        self.name, self.criterion, self.confidence = criterion._name, criterion, confidence
        self.controls, self.combine = controls or Controls(None), combine
        self.notes: list[str] = []
        self.zeros_are_exact = False
        self.undefined: str | None = None
        options: dict[str, Any] = {"replications": replications, "order": criterion._order}
        options |= {"keep": criterion._spectral, "joint": combine is not None, "draw": draw}
        self.pilot = balanced(sampler, pilot) if pilot else 0
        self.main = Stream(function, sampler, start=self.pilot, **options)
        self.streams = [self.main] + ([Stream(function, sampler, **options)] if pilot else [])
        self._weighted = draw is not draw_points
        self._remarks: tuple[str, ...] = ()

    def signature(self) -> str | None:
        options = f"{len(self.controls.functions)} control variates, combine={bool(self.combine)}"
        return f"{self.criterion!r}, {options}, target={self._weighted}"

    def details(self) -> dict[str, Any]:
        return {"notes": (*self.notes, *self._remarks)}

    def plan(self, goal: Goal, last: Assessment | None) -> list[int] | None:
        main = self.main
        budget = goal.max_evaluations // (main.replications * main.cost)
        room = self._fitting(budget - self.pilot, up=False)
        least = self._fitting(self.criterion._least * main.points.tied, up=True)
        if goal.n is not None:
            count = self._for_fixed(goal.n, goal.max_evaluations, least, room)
        elif last is not None and main.count:
            count = min(self._fitting(2 * main.count, up=True), room)
        elif last is not None:
            count = min(self._after_pilot(goal, last), room)
        elif self.pilot:
            count = 0
        else:
            first = self.criterion._first * main.points.tied
            count = max(min(self._fitting(first, up=True), room), least)
        return [count, self.pilot][: len(self.streams)]

    def _fitting(self, count: float, up: bool) -> int:
        count = self.main.balanced(max(count, 0), up)
        return min(count, self._most_kept()) if self.criterion._spectral else count

    def _most_kept(self) -> int:
        """The largest single set whose values a spectral criterion can keep."""
        main, values = self.main, cast(Spectral, self.criterion).max_values
        most = main.balanced(max(values // (main.width or 1), 1024) * main.points.tied, up=False)
        return min(most, main.points.sampler.capacity)

    def _for_fixed(self, n: int, budget: int, least: int, room: int) -> int:
        main = self.main
        if self.criterion._spectral and n > self._most_kept():
            raise ValueError(f"n={n} is too many: {self._too_many()}")
        if n * main.cost > budget:
            raise ValueError(f"n={n} takes {n * main.cost} evaluations; raise max_evaluations")
        count = max(min(self._fitting(n / main.replications - self.pilot, up=True), room), least)
        total = (count + self.pilot) * main.replications
        if total != n and count > main.count:
            sets = (
                f"{main.replications} balanced sets" if main.replications > 1 else "a balanced set"
            )
            warn(f"n={n} is rounded to {total}, which makes {sets} of {count}; pass n={total}")
        return count

    def _after_pilot(self, goal: Goal, last: Assessment) -> int:
        allowed = np.ravel(goal.allowed(last.value))
        count = self.criterion._enough(
            cast(Evidence, self._evidence.pilot), allowed, self.confidence
        )
        return self._fitting(count / self.main.replications * self.main.points.tied, up=True)

    def assess(self, goal: Goal) -> Assessment:
        stream = self.main if self.main.count else self.streams[-1]
        shape = stream.output_shape
        channels = cast(int, stream.width) // math.prod(shape)
        moments = stream.moments
        means = moments.pooled().mean.reshape(-1, channels)
        rounding = rounding_floor(moments, stream.epsilon).reshape(-1, channels)
        unseen = self._unseen(stream).reshape(-1, channels)[:, 0]
        evidence = self._gathered(stream)
        weights, self._correction = self._controlled(evidence, means, rounding, shape)
        value = (means[:, 0] + self._correction).reshape(shape)
        rounding = (rounding * np.abs(weights)).sum(1)
        evidence = evidence._replace(fitted=channels - 1)
        if self.combine is None:
            bound = self._bound(evidence.mixed(weights[..., None]) if channels > 1 else evidence)
        else:
            value, bound, slopes = self._combined(evidence, weights, value, unseen + rounding)
            unseen, rounding = unseen @ np.abs(slopes), rounding @ np.abs(slopes)
        error = np.maximum(bound, np.maximum(rounding, unseen)).reshape(value.shape)
        if not self.main.count:
            return Assessment(value, np.full(value.shape, np.inf))
        return Assessment(value, error, self._obstacle(goal, value, error, rounding))

    def _unseen(self, stream: Stream) -> Array:
        moments = stream.moments
        floor = unseen_floor(moments, self.confidence)
        if stream.order > 1:
            floor = floor + underflow_floor(moments, torch.finfo(sum_dtype(stream.device)).tiny)
        return floor * moments.absolute.any(0) if self.zeros_are_exact else floor

    def _gathered(self, stream: Stream) -> Evidence:
        evidence = evidence_of(stream)
        if not self.pilot:
            return evidence
        return evidence._replace(pilot=evidence_of(self.streams[1]), look=self._look())

    def _look(self) -> int:
        """Sizes double from one that the pilot chose, so they are numbered in advance."""
        return max(len(self.main.sizes), 1)

    def _controlled(
        self, evidence: Evidence, means: Array, rounding: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The weights `(outputs, channels)`, and what the controls add to each mean."""
        outputs, channels = means.shape
        if channels == 1:
            return np.ones((outputs, 1)), np.zeros(outputs)
        noise = self.criterion._noise(evidence)
        if self.combine is not None:
            noise = np.einsum("kakb->kab", noise.reshape(outputs, channels, outputs, channels))
        beta = coefficients(noise, rounding[:, 1:])
        correction = (beta * (self.controls.known(shape) - means[:, 1:])).sum(1)
        return np.concatenate([np.ones((outputs, 1)), -beta], 1), correction

    def _combined(
        self, evidence: Evidence, weights: Array, means: Array, floor: Array
    ) -> tuple[Array, Array, Array]:
        outputs, combine = len(weights), cast(Any, self.combine)
        mixing = (np.eye(outputs)[:, None] * weights[..., None]).reshape(1, -1, outputs)
        errors = np.maximum(self._bound(evidence.mixed(mixing)), floor)
        value, slopes, remainder = linearised(combine, means, errors, self.main.device)
        return value, self._bound(evidence.mixed(mixing @ slopes)) + remainder, slopes

    def _bound(self, evidence: Evidence) -> Array:
        self._evidence = evidence._replace(values=None)
        self._remarks = self.criterion._notes(evidence, self.confidence)
        with np.errstate(invalid="ignore"):
            bound = self.criterion._bound(evidence, self.confidence)
        return np.where(np.isnan(bound), math.inf, bound)

    def _obstacle(self, goal: Goal, value: Array, error: Array, rounding: Array) -> str | None:
        short = (error > goal.allowed(value)).ravel()
        if short.any() and (error.ravel() <= rounding)[short].all():
            return (
                f"that is the rounding of points or values with epsilon {self.main.epsilon:.2g}; "
                "use a wider dtype, such as dtype=torch.float64, or loosen the tolerance"
            )
        if self.criterion._spectral and self.main.count >= self._most_kept():
            return self._too_many()
        return None if np.isfinite(value).all() else self.undefined

    def _too_many(self) -> str:
        return (
            f"{self.name!r} needs one whole set, and the sampler's capacity and the criterion's "
            f"max_values allow {self._most_kept():,} points; use criterion='replications'"
        )

    def value(self, last: Assessment) -> Tensor:
        stream = self.main if self.main.count else self.streams[-1]
        means = stream.statistics()[0].reshape(*stream.output_shape, -1)[..., 0]
        if self.controls.functions:
            means = means + to_device(self._correction.reshape(means.shape), stream.device)
        return means.clone() if self.combine is None else combined(self.combine, means)


def evidence_of(stream: Stream) -> Evidence:
    """A stream's sums, as a criterion reads them."""
    moments = stream.moments
    covariance = moments.pooled().central(2)[0] if stream.order > 1 else None
    values = None if stream.values is None else stream.values[0]
    return Evidence(moments.n, moments.mean, covariance, values, stream.points.sampler)
