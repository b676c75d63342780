"""The one loop: plan, extend the streams, assess, and stop when the goal is met."""

import abc
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._checks import warn
from .._kernels.team import between_torch_operations
from . import stored
from .estimate import Estimate, Step
from .goal import Goal
from .moments import Array, to_device
from .progress import Progress
from .ranks import Ranks
from .stream import Stream


class ConvergenceWarning(UserWarning):
    """An estimate stopped short of its tolerance. It is returned with `converged=False`."""


class Assessment(NamedTuple):
    """Where a run stands, on the host. `value` and `error` have the output's shape."""

    value: Array
    error: Array
    obstacle: str | None = None  # why more points cannot meet the tolerance, and the way out


class Method(abc.ABC):
    """An estimator. It says how many points each stream needs, and what their moments mean."""

    name: str
    confidence: float
    streams: list[Stream]

    @abc.abstractmethod
    def plan(self, goal: Goal, last: Assessment | None) -> list[int] | None:
        """The count that each stream is to reach next. It may append streams first.

        None, or counts already reached, end the run: converged if the goal is a fixed `n`.
        """

    @abc.abstractmethod
    def assess(self, goal: Goal) -> Assessment:
        """The value and error from the streams' moments."""

    @abc.abstractmethod
    def value(self, last: Assessment) -> Tensor:
        """`last.value` on the device, with gradients from `Stream.statistics`."""

    def details(self) -> dict[str, Any]:
        """Further fields of the `Estimate`: `notes` and `table`."""
        return {}

    def signature(self) -> str | None:
        """The settings that a saved run must share to be continued. None if it cannot be saved."""
        return None


class Run:
    """A method under way. Each call of `solve` goes on from the last."""

    def __init__(
        self,
        method: Method,
        *,
        chunk_size: int | None = None,
        group: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.method, self.ranks = method, Ranks(group)
        self.chunk_size = chunk_size
        if chunk_size is not None:
            self.chunk_size = _checks.integer("chunk_size", chunk_size, 1)
        self.progress = _checks.choice("progress", progress, (None, True, False))
        self.history: list[Step] = []
        self.seconds = 0.0
        self._last: Assessment | None = None
        self._unfinished: list[tuple[Stream, int]] = []

    @property
    def evaluations(self) -> int:
        """The points in all streams' moments."""
        return sum(stream.evaluations for stream in self.method.streams)

    @property
    def device(self) -> torch.device:
        """Where the results go."""
        return self.method.streams[0].device

    def solve(self, goal: Goal) -> Estimate:
        """Work until `goal` is met or cannot be. An interrupt carries the estimate so far."""
        self._origin = time.perf_counter() - self.seconds
        bar = Progress(self.progress if self.ranks.rank == 0 else False, self.evaluations)
        try:
            shortfall = self._work(goal, bar)
        except KeyboardInterrupt as interrupt:
            interrupt.estimate = self._estimate(goal, False)  # type: ignore[attr-defined]
            if hasattr(interrupt, "add_note"):
                interrupt.add_note(_INTERRUPTED)
            raise
        finally:
            bar.close()
        estimate = self._estimate(goal, shortfall is None)
        if shortfall is not None:
            warn(f"{_standing(goal, self._last)}: {shortfall}", ConvergenceWarning)
        return estimate

    def _work(self, goal: Goal, bar: Progress) -> str | None:
        """Returns why the goal was not met, or None."""
        self._catch_up(goal, bar)
        while True:
            last = self._last
            if last is not None and goal.n is None:
                if (last.error <= goal.allowed(last.value)).all():
                    return None
                if last.obstacle is not None:
                    return last.obstacle
            steps, total = self._planned(goal)
            if last is None and total > goal.max_evaluations:
                raise ValueError(
                    f"max_evaluations must be at least {total} for a first estimate, got "
                    f"{goal.max_evaluations}"
                )
            if not steps or total > goal.max_evaluations:
                return None if goal.n is not None else _out_of_budget(goal, self.evaluations)
            bar.plan(self.evaluations, total, _standing(goal, last))
            self._step(steps, goal, bar)

    def _planned(self, goal: Goal) -> tuple[list[tuple[Stream, int]], int]:
        """The streams that are to grow, with their counts, and the evaluations then in all."""
        counts = self.method.plan(goal, self._last) or []
        steps = [(s, n) for s, n in zip(self.method.streams, counts, strict=False) if n > s.count]
        more = sum((n - s.count) * s.replications * s.cost for s, n in steps)
        return steps, self.evaluations + more

    def _catch_up(self, goal: Goal, bar: Progress) -> None:
        """Assess what earlier calls left, for a new goal."""
        if self._unfinished:  # an interrupted step of several streams is completed as planned
            self._step(self._unfinished, goal, bar)
        elif self.history and self.history[-1].evaluations == self.evaluations:
            self._last = self.method.assess(goal)
        elif self.evaluations:  # the interrupt came between a step and its assessment
            self._step([], goal, bar)

    def _step(self, steps: list[tuple[Stream, int]], goal: Goal, bar: Progress) -> None:
        self._unfinished = steps if len(steps) > 1 else []
        for stream, count in steps:
            stream.ranks, stream.chunk_size = self.ranks, self.chunk_size
            if count > stream.count:
                with between_torch_operations():
                    stream.extend(count, bar.advance)
        self._last = last = self.method.assess(goal)
        self._unfinished = []
        value, error = (torch.from_numpy(np.array(part, np.float64)) for part in last[:2])
        self.history.append(Step(self.evaluations, value, error, self._elapsed()))

    def _elapsed(self) -> float:
        self.seconds = time.perf_counter() - self._origin
        return self.seconds

    def _estimate(self, goal: Goal, converged: bool) -> Estimate:
        method, last = self.method, self._last or Assessment(np.array(np.nan), np.array(np.inf))
        # After an interrupt the streams can be ahead of the assessment, so they give no gradients.
        current = bool(self.history) and self.history[-1].evaluations == self.evaluations
        current = current and self._last is not None
        value = method.value(last) if current else to_device(last.value, self.device)
        return Estimate(
            value=value,
            error=to_device(last.error, self.device),
            evaluations=self.evaluations,
            converged=converged,
            history=tuple(self.history),
            seconds=self._elapsed(),
            confidence=method.confidence,
            method=method.name,
            **(method.details() if current else {}),
            _refine=self.solve,
            _goal=goal,
            _state=stored.snapshot(self),
        )


_INTERRUPTED = (
    "The work so far is in this exception's .estimate (sys.last_value.estimate at a prompt); "
    "its refine() goes on."
)


def _standing(goal: Goal, last: Assessment | None) -> str:
    if last is None or goal.n is not None:
        return ""
    error, allowed = np.broadcast_arrays(last.error, goal.allowed(last.value))
    with np.errstate(all="ignore"):
        worst = np.argmax(np.where(error <= allowed, 0, error / allowed))
    return f"the error is {error.flat[worst]:.2g} for a tolerance of {allowed.flat[worst]:.2g}"


def _out_of_budget(goal: Goal, evaluations: int) -> str:
    return (
        f"after {evaluations:,} evaluations, the next step would pass max_evaluations="
        f"{goal.max_evaluations:,}; go on with refine(max_evaluations=...), or loosen the tolerance"
        + ("" if goal.atol.any() else " (a value near 0 needs an atol)")
    )
