"""The levels as a user describes them: their names, samplers and costs, and their values."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .. import _checks
from .._samplers.base import Sampler, check_sampler
from ._term import Read

LevelFunction = Callable[[Any, Tensor], Any]
Samplers = Callable[[Any], Sampler] | Sequence[Sampler] | Sampler
Costs = Callable[[Any], float] | Sequence[float] | Tensor | None
Levels = int | Iterable[Any] | None

FIRST_LEVELS = 3  # two corrections are the fewest that show a rate
_MOST_LEVELS, _MOST_DIMENSIONS = 40, 2**14  # unless max_levels says otherwise


class Ladder:
    """Looks up each level's sampler and costs by its position, and knows where the levels end."""

    def __init__(
        self, sampler: Samplers, levels: Levels, max_levels: int | None, **costs: Costs
    ) -> None:
        self.fixed, self.capped = levels is not None, max_levels is not None
        if self.fixed and self.capped:
            raise ValueError(f"give levels or max_levels, not both: got {levels} and {max_levels}")
        if isinstance(sampler, type):
            raise TypeError(
                f"sampler must give a level's sampler, got the class {sampler.__name__}; pass "
                f"lambda level: qmc.{sampler.__name__}(2**level), or one sampler for all levels"
            )
        self._given = {"sampler": _lookup("sampler", sampler)}
        self._given |= {name: _lookup(name, c) for name, c in costs.items() if c is not None}
        self._dims: dict[int, int] = {}
        most = _MOST_LEVELS
        if max_levels is not None:
            most = _checks.integer("max_levels", max_levels, FIRST_LEVELS, hint="or give levels")
        self.names = list(range(most)) if levels is None else _names(levels)
        self._limit = f"max_levels={most} is reached; raise it"
        for name, given in self._given.items():
            if isinstance(given, list):
                self._fit(name, given)

    def _fit(self, name: str, given: list[Any]) -> None:
        needed = len(self.names) if self.fixed else FIRST_LEVELS
        if len(given) < needed:
            raise ValueError(
                f"{name} must have an entry for each of at least {needed} levels, got "
                f"{len(given)}; add entries, or pass levels={len(given)}"
            )
        if len(given) < len(self.names):
            self.names = self.names[: len(given)]
            self._limit = f"{name} has only {len(given)} entries; add more"

    def _at(self, name: str, position: int) -> Any:
        given = self._given[name]
        return given[position] if isinstance(given, list) else given(self.names[position])

    def sampler(self, position: int) -> Sampler:
        sampler = self._at("sampler", position)
        check_sampler(f"the sampler of level {self.names[position]}", sampler)
        self._dims[position] = sampler.dim
        return sampler

    def cost(self, name: str, position: int) -> float | None:
        """None if it is to be measured."""
        if name not in self._given:
            return None
        label = f"{name} of level {self.names[position]}"
        return _checks.real(label, self._at(name, position), 0, strict=True)

    def end(self, count: int) -> str | None:
        """Why no level can follow the first `count`, and the way out. None if one can."""
        if count >= len(self.names):
            return self._limit
        last, before = self._dims[count - 1], self._dims[count - 2]
        if not self.capped and last > before and last * last > before * _MOST_DIMENSIONS:
            return f"the next would pass {_MOST_DIMENSIONS:,} dimensions; allow it with max_levels"
        return None


def _lookup(name: str, given: Any) -> Any:
    """A list by position, or a function of the level."""
    if isinstance(given, Sampler):
        return lambda level: given
    if isinstance(given, Mapping):
        return given.__getitem__
    listed = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(listed, Iterable) and not isinstance(listed, str):
        return list(listed)
    if not callable(given):
        raise TypeError(
            f"{name} must be a function of the level or a sequence with an entry for each, got "
            f"{given!r}"
        )
    return given


def _names(levels: Any) -> list[Any]:
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        return list(range(_checks.integer("levels", levels, 1, hint="it counts the levels")))
    names = list(levels)
    if not names or any(name in names[:k] for k, name in enumerate(names)):
        raise ValueError(f"levels must name one or more levels, each once, got {names}")
    return names


def pair(
    name: str, result: Any, level: Any, coarsest: bool, read: Read
) -> tuple[Tensor, Tensor | None]:
    """`(fine, coarse)` from what a level function returned. The coarsest level has no `coarse`."""
    if coarsest and isinstance(result, Tensor):
        result = (result, None)
    paired = isinstance(result, (tuple, list)) and len(result) == 2
    if not paired or (not coarsest and (result[1] is None or isinstance(result[1], numbers.Real))):
        kinds = [type(part).__name__ for part in (result if paired else [result])]
        raise TypeError(
            f"{name}({level!r}, x) must return the tensors (fine, coarse), got {', '.join(kinds)}; "
            "compute this level and the one before it from the same x"
        )
    fine = read(f"{name}({level!r}, x)", result[0])
    return fine, None if coarsest else read(f"{name}({level!r}, x)", result[1])
