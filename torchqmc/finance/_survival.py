"""One-step survival (Glasserman and Staum): no path dies, and each carries its chance to live."""

import torch
from torch import Tensor

from .. import _kernels
from . import _normal
from ._barrier import Barrier, LastStep, stays
from ._law import Law, Steps, stacked
from ._line import Line
from ._method import Method, Sample, Setup, last_step
from ._noise import Focus, Noise


class OneStepSurvival(Method):
    """Each step is drawn on the live side of the barrier, and the last is integrated.

    No indicator is left, so the estimator is as smooth as the model.
    """

    name = "one-step survival"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.focus = Focus(last_step(setup.grid))
        self.order, self.smooth_in_spot = (2 if setup.model._exact else 1), setup.model._additive
        rows = range(len(setup.grid.times) + 1)
        dates = set(setup.grid.rows)
        self._watched = [setup.contract._continuous or j in dates for j in rows]

    def __call__(self, contract: Barrier, law: Law, noise: Noise, rows: slice) -> Sample:
        logs, alive, distances, steps = self._walk(contract, law, noise.asset)
        step = steps[-1]
        if self._watched[-1]:
            variance = step.variance if contract._continuous else None
            start = distances[-1]
            last = LastStep(start, start + contract._side * step.mean, step.scale, variance)
            value, survival = _knock_out(contract, last), alive[-1] * last.survival()
        else:
            value = Line(logs + step.mean, step.scale).option(contract.strike, contract._sign)
            survival = alive[-1]
        value = alive[-1] * value
        if not contract._out:
            value = _vanilla(contract, law, noise.asset) - value
        value = value * law.discount()
        if contract._has_rebate:
            chances, starts = _joined([*alive, survival]), _joined(distances)
            value = value + contract._rebate(law, chances, starts, stacked(steps), noise.extra)
        return Sample(value)

    def _walk(
        self, contract: Barrier, law: Law, normals: Tensor
    ) -> tuple[Tensor, list[Tensor], list[Tensor], list[Steps]]:
        """The last log price before maturity; and at each row the chance, distance and step."""
        logs, side = law.start, contract._side
        distances = [contract._distance(logs)]
        alive = [((distances[0] > 0) | (not self._watched[0])).to(logs.dtype)]
        steps = [law.step(0, logs)]
        tails = _normal.cdf(normals[:-1], -side)
        low, high = _normal.tiny(logs), 1 - torch.finfo(logs.dtype).eps
        for j, (normal, tail) in enumerate(zip(normals[:-1], tails, strict=True), start=1):
            step, chance = steps[-1], alive[-1]
            logs = logs + step.mean
            if self._watched[j]:
                lives = _normal.cdf(contract._distance(logs) / step.scale)
                normal = -side * _kernels.normal_quantile((lives * tail).clamp(low, high))
                chance = chance * lives
            logs = torch.addcmul(logs, step.scale, normal)
            distances.append(contract._distance(logs))
            if contract._continuous:
                chance = chance * stays(distances[-2], distances[-1], step.variance)
            alive.append(chance)
            steps.append(law.step(j, logs))
        return logs, alive, distances, steps


def _joined(rows: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*rows))


def _knock_out(contract: Barrier, last: LastStep) -> Tensor:
    """The expected payoff on the paths that survive the last step."""
    strike, barrier, side = contract.strike, contract.barrier, contract._side

    def beyond(level: Tensor) -> Tensor:
        return barrier * last.moment(side, level) - strike * last.moment(0.0, level)

    value = beyond(contract._distance(strike.clamp(min=_normal.tiny(strike)).log()).relu())
    if side != contract._sign:  # it pays between the barrier and the strike
        value = beyond(strike.new_zeros(())) - value
    return contract._sign * value


def _vanilla(contract: Barrier, law: Law, normals: Tensor) -> Tensor:
    """The expected payoff without the barrier, given as little of the noise as the law allows."""
    if law.model._additive:
        steps = law.along(law.start)
        line = Line(law.start + steps.mean.sum(0), (steps.scale**2).sum(0).sqrt())
    else:
        logs, steps, _ = law.paths(normals)
        line = Line(logs[-2] + steps.mean[-1], steps.scale[-1])
    return line.option(contract.strike, contract._sign)
