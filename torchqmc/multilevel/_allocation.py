"""How many points each of several independent terms needs, at the least cost."""

import numpy as np

from .._integrate.moments import Array
from ._term import ratio

_SWEEPS = 50


def optimal_counts(
    variances: Array, costs: Array, target: Array, least: Array, excess: Array | None = None
) -> Array:
    """The cheapest `N >= least` with `sum(V / N + excess / (N (N - 1))) <= target`.

    The axes are `(terms, outputs)`, and each output is solved by itself. Lagrange's condition is
    iterated; with no excess and no bound in force, the first sweep is the closed form
    `N_l = sqrt(V_l / C_l) sum_k sqrt(V_k C_k) / target`.
    """
    counts = np.broadcast_to(least, variances.shape).astype(np.float64)
    free = np.ones(variances.shape, dtype=bool)
    for _ in range(_SWEEPS):
        level, slope = variances, variances
        if excess is not None:
            level = variances + excess / (counts - 1)
            slope = variances + excess * (2 * counts - 1) / (counts - 1) ** 2
        shares = np.sqrt(slope / costs)
        free &= shares > 0
        held = ratio(level * ~free, counts).sum(0)
        scale = ratio(ratio(level * free, shares).sum(0), target - held)
        before, counts = counts, np.maximum(scale * shares, least)
        was_free, free = free, counts > least
        if (free == was_free).all() and np.allclose(counts, before, rtol=1e-9):
            break
    return counts


def doublings(noise: Array, spent: Array, rates: Array, target: Array) -> list[int]:
    """How often to double each term: always the one that removes most variance for its cost.

    `noise` is `(terms, outputs)`, and is expected to fall as `N ** -rates`.
    """
    noise, spent, times = noise / target, spent.copy(), [0] * len(spent)
    kept = 2.0**-rates
    while (short := noise.sum(0) > 1).any():
        best = int(np.argmax(noise[:, short].sum(1) * (1 - kept) / spent))
        noise[best] *= kept[best]
        spent[best] *= 2
        times[best] += 1
    return times
