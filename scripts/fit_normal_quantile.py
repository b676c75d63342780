"""Fit the coefficients in `torchqmc/_kernels/quantile_fit.py` and print them.

The quantile is `q * g(w)` with `q = 2u - 1` and `w = -log(1 - q^2)`. In `t = sqrt(w + 1)`, `g` is
nearly a straight line, so a rational function fits what is left and its rounding hardly counts.
"""

import mpmath as mp

mp.mp.dps = 80
NODES = 120


def g(w):
    q = mp.sqrt(-mp.expm1(-w))
    return mp.sqrt(2) * mp.erfinv(q) / q


def fit(largest_w, degree, centre, intercept, slope):
    """Iteratively reweighted least squares towards the least relative error."""
    low, high = mp.mpf(1), mp.sqrt(largest_w + 1)
    angles = [mp.pi * (k + 0.5) / NODES for k in range(NODES)]
    ts = [(low + high) / 2 + (high - low) / 2 * mp.cos(a) for a in angles]
    xs, gs = [t - centre for t in ts], [g(t * t - 1) for t in ts]
    rest = [value - intercept - slope * x for value, x in zip(gs, xs, strict=True)]
    scales = [1 / value for value in gs]
    for _ in range(5):
        rows = [
            [s * x**k for k in range(degree + 1)] + [-s * r * x**k for k in range(1, degree + 1)]
            for s, x, r in zip(scales, xs, rest, strict=True)
        ]
        a, b = mp.matrix(rows), mp.matrix([s * r for s, r in zip(scales, rest, strict=True)])
        c = list(mp.lu_solve(a.T * a, a.T * b))
        top, bottom = c[: degree + 1][::-1], [1, *c[degree + 1 :]][::-1]
        scales = [1 / (v * mp.polyval(bottom, x)) for v, x in zip(gs, xs, strict=True)]
    errors = [
        abs(mp.polyval(top, x) / mp.polyval(bottom, x) - r) / v
        for x, r, v in zip(xs, rest, gs, strict=True)
    ]
    return [float(c) for c in top], [float(c) for c in bottom], float(max(errors))


if __name__ == "__main__":
    for name, largest_w, degree in (("SINGLE", 15.3, 5), ("DOUBLE", 35.4, 15)):
        top, bottom, error = fit(largest_w, degree, 2, 2.375, 1.5)
        print(f"{name}: relative error {error:.1e}\n  numerator={top}\n  denominator={bottom}")
