"""Closed forms that share nothing with the library. Those in torch give Greeks by autograd."""

import math

import numpy as np
import torch
from torch.special import ndtr


def tensors(*values):
    return [torch.as_tensor(value, dtype=torch.float64) for value in values]


def black(forward, strike, variance, sign):
    d = (torch.log(forward / strike) + variance / 2) / variance**0.5
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - variance**0.5)))


def european(s, v, r, q, t, k, sign):
    s, v, r, t = tensors(s, v, r, t)
    return torch.exp(-r * t) * black(s * torch.exp((r - q) * t), k, v * v * t, sign)


def digital(s, v, r, q, t, k, sign):
    d = (torch.log(s / k) + (r - q - v * v / 2) * t) / (v * t.sqrt())
    return torch.exp(-r * t) * ndtr(sign * d)


def geometric_asian(s, v, r, q, t, k, sign, before):
    """`before` is how long before the maturity each fixing is."""
    times = t - torch.tensor(before, dtype=torch.float64)
    variance = v * v * torch.minimum(times[:, None], times).mean()
    forward = s * torch.exp((r - q - v * v / 2) * times.mean() + variance / 2)
    return torch.exp(-r * t) * black(forward, k, variance, sign)


def barrier(s, v, r, q, t, k, sign, h, knock, rebate):
    """Reiner and Rubinstein's continuous barriers."""
    s, v, r, t = tensors(s, v, r, t)
    eta, root = (1 if knock.startswith("down") else -1), v * t.sqrt()
    mu = (r - q) / v**2 - 0.5
    lam, ratio = (mu * mu + 2 * r / v**2).sqrt(), h / s
    asset, cash = s * torch.exp(-q * t), torch.exp(-r * t)

    def direct(level):
        x = torch.log(s / level) / root + (1 + mu) * root
        return sign * (asset * ndtr(sign * x) - k * cash * ndtr(sign * (x - root)))

    def mirrored(level):
        y = torch.log(h * ratio / level) / root + (1 + mu) * root
        legs = asset * ratio**2 * ndtr(eta * y) - k * cash * ndtr(eta * (y - root))
        return sign * ratio ** (2 * mu) * legs

    a, b, c, d = direct(k), direct(h), mirrored(k), mirrored(h)
    beyond = sign * (k - h) > 0
    out = (a - c if beyond else b - d) if sign == eta else (0 * a if beyond else a - b + c - d)
    x = torch.log(ratio) / root
    if knock.endswith("in"):
        alive = ndtr(eta * (mu * root - x)) - ratio ** (2 * mu) * ndtr(eta * (mu * root + x))
        return a - out + rebate * cash * alive
    hits = (ratio ** (mu + z) * ndtr(eta * (x + z * root)) for z in (lam, -lam))
    return out + rebate * sum(hits)


def lookback(s, v, r, q, t, k, sign, extremum):
    """Continuous lookbacks (Conze and Viswanathan). `k=None` floats."""
    s, v, r, t = tensors(s, v, r, t)
    side, b, root = (-sign if k is None else sign), r - q, v * t.sqrt()
    level = extremum if k is None else side * max(side * extremum, side * k)
    d = (torch.log(s / level) + (b + v * v / 2) * t) / root
    reflected = (s / level) ** (-2 * b / v**2) * ndtr(side * (d - 2 * b * t / root))
    more = side * s * v * v / (2 * b) * (torch.exp(b * t) * ndtr(side * d) - reflected)
    paid = s * torch.exp(b * t) if k is None else k
    return european(s, v, r, q, t, level, side) + torch.exp(-r * t) * (more + side * (level - paid))


def greeks_of(formula, s, v, r, q, t):
    """`formula(s, v, r, q, t)` and its derivatives."""
    s, v, r, t = (x.clone().requires_grad_() for x in tensors(s, v, r, t))
    value = formula(s, v, r, q, t)
    delta, vega, rho, time = torch.autograd.grad(value, (s, v, r, t), create_graph=True)
    (gamma,) = torch.autograd.grad(delta, s)
    found = {"price": value, "delta": delta, "gamma": gamma, "vega": vega, "rho": rho}
    return {name: x.detach() for name, x in (found | {"theta": -time}).items()}


def heston_call(s, v0, kappa, theta, xi, rho, r, q, t, k):
    """Lewis' integral of the characteristic function."""
    x, w = np.polynomial.legendre.leggauss(400)
    u, w = 400 * ((x + 1) / 2) ** 3, 600 * w * ((x + 1) / 2) ** 2
    z = u - 0.5j
    b = kappa - 1j * rho * xi * z
    d = np.sqrt(b * b + xi**2 * (z * z + 1j * z))
    g, e = (b - d) / (b + d), np.exp(-d * t)
    exponent = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * e) / (1 - g)))
    exponent = (exponent + v0 * (b - d) * (1 - e) / (1 - g * e)) / xi**2
    forward = s * math.exp((r - q) * t)
    terms = np.exp(exponent + 1j * u * math.log(forward / k)).real / (u * u + 0.25)
    return math.exp(-r * t) * (forward - math.sqrt(forward * k) / math.pi * terms @ w)


def square_root_call(s, scale, t, k):
    """`dS = scale sqrt(S) dW`, by the noncentral chi-square formula of Cox."""
    from scipy.stats import ncx2

    x, y = 4 * s / (scale**2 * t), 4 * k / (scale**2 * t)
    return s * ncx2.sf(y, 4, x) - k * ncx2.cdf(x, 2, y)


def bermudan_put(s, v, r, t, k, dates, first=None, nodes=1201):
    """Backward induction on a grid of log prices. `first` is the time to the first date."""
    x = math.log(k) + np.linspace(-7, 7, nodes) * v * math.sqrt(t)

    def weights(start, dt):
        w = np.exp(-((x - start[:, None] - (r - v * v / 2) * dt) ** 2) / (2 * v * v * dt))
        return math.exp(-r * dt) * w / w.sum(1, keepdims=True)

    payoff, step = np.maximum(k - np.exp(x), 0), weights(x, t / dates)
    value = payoff
    for _ in range(dates - 1):
        value = np.maximum(payoff, step @ value)
    return float(weights(np.log([s]), first or t / dates)[0] @ value)


def covers(estimate, truth, slack=1e-9, times=1.5):
    """Whether the truth is within `times` error bars: 1.5 at 99% keeps large families honest."""
    gap = (estimate.value.detach().cpu() - torch.as_tensor(truth, dtype=torch.float64)).abs()
    return bool((gap <= times * estimate.error.cpu() + slack).all())
