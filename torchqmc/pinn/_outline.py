"""Plane geometry on the host: checking a polygon's outline, and cutting it into trapezoids."""

import itertools

import numpy as np

from ._tables import Array, Coordinates, host_array


def checked_outline(given: Coordinates) -> Array:
    """The vertices `(n, 2)` of a simple polygon, without a closing copy of the first."""
    vertices = host_array("vertices", given)
    if vertices.ndim == 2 and len(vertices) > 1 and (vertices[0] == vertices[-1]).all():
        vertices = vertices[:-1]
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError(f"vertices must have shape (n, 2) with n at least 3, got {vertices.shape}")
    repeats = np.flatnonzero((vertices == np.roll(vertices, -1, axis=0)).all(1))
    if repeats.size:
        k = repeats[0]
        raise ValueError(f"vertex {k}, {vertices[k].tolist()}, is repeated by the next; drop one")
    spokes, extent = vertices - vertices[0], np.ptp(vertices, axis=0)
    if not extent.all() or np.linalg.matrix_rank(spokes / extent, tol=1e-12) < 2:
        raise ValueError("the polygon is empty: its vertices lie on one line; move one off it")
    _refuse_crossings(vertices)
    return vertices


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def signed_area(vertices: Array) -> float:
    """The area, positive if the vertices run anticlockwise."""
    spokes = vertices - vertices[0]
    return float(_cross(spokes[:-1], spokes[1:]).sum() / 2)


def _refuse_crossings(starts: Array) -> None:
    # An edge that doubles back along its neighbour touches a third edge, so neighbours are skipped.
    ends, count = np.roll(starts, -1, axis=0), len(starts)
    lows, highs = np.minimum(starts, ends), np.maximum(starts, ends)
    for i in range(count - 2):
        later = slice(i + 2, count - (i == 0))
        near = ((lows[later] <= highs[i]) & (highs[later] >= lows[i])).all(1)
        others = i + 2 + np.flatnonzero(near)
        a, b, c, d = starts[i], ends[i], starts[others], ends[others]
        met = others[_straddles(a, b, c, d) & _straddles(c, d, a, b)]
        if met.size:
            j = met[0]
            raise ValueError(
                f"the polygon is self-intersecting: edge {i}, {a.tolist()} to {b.tolist()}, meets "
                f"edge {j}, {starts[j].tolist()} to {ends[j].tolist()}; list the vertices in order "
                "around the outline, and cut holes with a - b"
            )


def _straddles(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Whether the segment `cd` meets the line through `a` and `b`."""
    return np.sign(_cross(b - a, c - a)) * np.sign(_cross(b - a, d - a)) <= 0


def trapezoids(vertices: Array) -> Array:
    """Cut a polygon by vertical lines into pieces `(pieces, 2, 3)`.

    Each has `(x, bottom, top)` at its left side and at its right. Pieces that continue one another
    are adjacent, so that a map through them in order has few jumps.
    """
    starts, ends = vertices, np.roll(vertices, -1, axis=0)
    lefts, rights = np.minimum(starts[:, 0], ends[:, 0]), np.maximum(starts[:, 0], ends[:, 0])

    def heights(edges: Array, x: float) -> Array:
        a, b = starts[edges], ends[edges]
        along = (x - a[:, 0]) / (b[:, 0] - a[:, 0])
        return a[:, 1] * (1 - along) + b[:, 1] * along

    spans: dict[tuple[int, int], list[float]] = {}  # from the edges below and above to a range of x
    cuts = np.unique(vertices[:, 0]).tolist()
    for left, right in itertools.pairwise(cuts):
        edges = np.flatnonzero((lefts <= left) & (rights >= right))
        edges = edges[np.argsort(heights(edges, left) + heights(edges, right))]
        for below, above in edges.reshape(-1, 2).tolist():
            spans.setdefault((below, above), [left, right])[1] = right
    pieces = [[[x, *heights(np.array(pair), x)] for x in span] for pair, span in spans.items()]
    return _chained(np.array(pieces))


def _chained(pieces: Array) -> Array:
    """Put each piece, given by increasing left side, after one that it shares a side with."""
    chains: list[list[Array]] = []
    ending: dict[float, list[list[Array]]] = {}
    for piece in pieces:
        x, bottom, top = piece[0]
        open_chains = ending.get(x, [])
        for k, chain in enumerate(open_chains):
            if min(top, chain[-1][1, 2]) > max(bottom, chain[-1][1, 1]):
                del open_chains[k]
                break
        else:
            chains.append(chain := [])
        chain.append(piece)
        ending.setdefault(piece[1, 0], []).append(chain)
    return np.array([piece for chain in chains for piece in chain])
