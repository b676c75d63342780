"""The saved progress of a run.

Format 1 is a dict of numbers, strings and CPU tensors, which loads with `weights_only=True`:

version    1
signature  the criterion and the options that decide what is summed
seconds    the time spent
history    `[evaluations, value, error, seconds]` for each step
streams    for each: `seed`, `replications`, `start`, `sizes`, `shape`, `epsilon`, `gradients`,
           `landmark` (a few coordinates of some early points), and the parts `done` and `ahead`,
           each None or `{n, mean, table, low, high, absolute, values, seconds}` as in `Moments`
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .estimate import Step
from .moments import Moments, sum_dtype
from .points import Points
from .stream import Part, Stream

if TYPE_CHECKING:
    from .loop import Run

FORMAT_VERSION = 1
_KEYS = {"version", "signature", "seconds", "history", "streams"}


class Snapshot(NamedTuple):
    """A run at one moment. It refers to sums that never change, so taking one costs nothing."""

    signature: str
    seconds: float
    history: tuple[Step, ...]
    streams: list[dict[str, Any]]

    def pack(self) -> dict[str, Any]:
        """The stored form."""
        return {
            "version": FORMAT_VERSION,
            "signature": self.signature,
            "seconds": self.seconds,
            "history": [list(step) for step in self.history],
            "streams": [_packed_stream(**stream) for stream in self.streams],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self.pack(),)  # a sampler with live parameters may not pickle


class _Packed(NamedTuple):
    state: dict[str, Any]

    def pack(self) -> dict[str, Any]:
        return self.state


def snapshot(run: "Run") -> Snapshot | None:
    """The run as it stands, if its method can be continued from its streams alone."""
    signature = run.method.signature()
    if signature is None:
        return None
    streams = [
        {
            "points": stream.points,
            "done": Part(stream.moments, stream.values, stream.seconds) if stream.count else None,
            "ahead": stream.ahead,
            "start": stream.start,
            "sizes": list(stream.sizes),
            "shape": stream.shape,
            "epsilon": stream.epsilon,
            "gradients": stream.had_gradients or bool(stream.closure.tensors()),
        }
        for stream in run.method.streams
    ]
    return Snapshot(signature, run.seconds, tuple(run.history), streams)


def _packed_stream(points: Points, done: Any, ahead: Any, **facts: Any) -> dict[str, Any]:
    facts |= {"seed": str(points.sampler.seed), "replications": points.replications}
    return facts | {"landmark": _landmark(points), "done": _packed(done), "ahead": _packed(ahead)}


def _packed(part: Part | None) -> dict[str, Any] | None:
    if part is None:
        return None
    arrays = part.moments._asdict()
    packed = {name: torch.from_numpy(arrays[name].copy()) for name in Moments._fields[1:]}
    values = None if part.values is None else part.values.to("cpu", copy=True)
    return packed | {"n": part.moments.n, "values": values, "seconds": part.seconds}


def _landmark(points: Points) -> Tensor:
    with torch.no_grad():
        x = points.draw(0, min(8, points.sampler.capacity))[0][:8].flatten(1)
    return torch.cat([x[:, :4], x[:, -4:]], 1).cpu().double()


def checked(state: Any) -> dict[str, Any]:
    """`state`, if it is in a format that this release reads."""
    if not (isinstance(state, dict) and isinstance(state.get("version"), int)):
        raise TypeError(f"resume must be what Estimate.state_dict() gave, got {type(state)}")
    if state["version"] > FORMAT_VERSION:
        raise ValueError(
            f"the saved estimate has format version {state['version']}, and this torchqmc reads "
            f"up to {FORMAT_VERSION}; upgrade torchqmc"
        )
    if missing := _KEYS - set(state):
        raise ValueError(f"the saved estimate lacks {sorted(missing)}; save all of state_dict()")
    return state


def restore(run: "Run", state: dict[str, Any]) -> None:
    """Put saved progress into a run that has not begun."""
    if state["signature"] != run.method.signature():
        raise ValueError(
            f"the estimate was saved with {state['signature']}, but this call has "
            f"{run.method.signature()}; pass the same options"
        )
    for stream, saved in zip(run.method.streams, state["streams"], strict=True):
        _restore_stream(stream, saved)
        stream.ranks, stream.chunk_size = run.ranks, run.chunk_size
    run.seconds = state["seconds"]
    run.history = [Step(n, value.cpu(), error.cpu(), t) for n, value, error, t in state["history"]]


def _restore_stream(stream: Stream, saved: dict[str, Any]) -> None:
    stream.points.reseed(int(saved["seed"]))
    ours, theirs = _landmark(stream.points), saved["landmark"].cpu()
    slack = 16 * max(stream.epsilon, saved["epsilon"], 1e-6) * float(theirs.abs().max())
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, 0, slack):
        raise ValueError(
            f"the estimate was saved with other points than those of {stream.points.sampler!r}; "
            "build the sampler with the same family, dim, options and transforms"
        )
    stream.shape = None if saved["shape"] is None else tuple(saved["shape"])
    stream.epsilon = max(stream.epsilon, saved["epsilon"])
    stream.sizes, stream.had_gradients = list(saved["sizes"]), saved["gradients"]
    stream.ahead = _unpacked(saved["ahead"], stream.device)
    if done := _unpacked(saved["done"], stream.device):
        stream.moments, stream.values, stream.seconds = done
        stream.count = done.moments.n * stream.points.tied


def _unpacked(saved: dict[str, Any] | None, device: torch.device) -> Part | None:
    if saved is None:
        return None
    moments = Moments(saved["n"], *(saved[name].cpu().numpy() for name in Moments._fields[1:]))
    values = None if saved["values"] is None else saved["values"].to(sum_dtype(device)).to(device)
    return Part(moments, values, saved["seconds"])
