"""The time and memory of `integrate`, against QMCPy's `CubQMCNetG` in the same run."""

import math
import time
import warnings

import torch
from _common import best_time, parser, peak_megabytes, print_table

import torchqmc as qmc

ASIAN, KEISTER_5D = 5.194219, 1.135323991012
SETUP = """
import numba, scipy.special, torch, torchqmc as qmc
def call(s): return ((50 + s.sum(1) - s[:, -1] / 2) / 52 - 120).clamp(min=0)
sobol = qmc.Sobol(52, seed=0, dtype=torch.float64)
paths = qmc.GeometricBrownianMotion(sobol, initial=100.0, volatility=0.5)
"""
GRADIENT = """
a = torch.ones(32, requires_grad=True)
normals = qmc.Gaussian(qmc.Sobol(32, seed=0))
qmc.integrate(lambda x: (a * x).sin().square().sum(1), normals, n={}).value.backward()
"""


def call(s):
    return ((50 + s.sum(1) - s[:, -1] / 2) / 52 - 120).clamp(min=0)


def keister(x):
    return math.pi ** (x.shape[1] / 2) * x.norm(dim=1).cos()


def peer(name):
    """QMCPy's seconds, value and evaluations, from one run."""
    import qmcpy

    if name == "Asian call":
        terms = {"volatility": 0.5, "start_price": 100, "strike_price": 120}
        integrand = qmcpy.FinancialOption(qmcpy.DigitalNetB2(52, seed=0), "ASIAN", **terms)
    else:
        integrand = qmcpy.Keister(qmcpy.DigitalNetB2(5, seed=0))
    begin = time.perf_counter()
    value, data = qmcpy.CubQMCNetG(integrand, abs_tol=1e-4).integrate()
    return time.perf_counter() - begin, float(value), int(data.n_total)


def speed_rows(device):
    def sobol(dim):
        return qmc.Sobol(dim, seed=0, dtype=torch.float64, device=device)

    def paths():
        return qmc.GeometricBrownianMotion(sobol(52), initial=100.0, volatility=0.5)

    problems = [
        ("Asian call", call, paths, ASIAN),
        ("Keister, d=5", keister, lambda: qmc.Gaussian(sobol(5), covariance=0.5), KEISTER_5D),
    ]
    for name, f, make, truth in problems:
        seconds, value, evaluations = peer(name)
        yield name, "QMCPy", f"{evaluations:,}", f"{abs(value - truth):.0e}", seconds, 1.0
        for criterion in ("decay", "replications"):

            def job(f=f, make=make, criterion=criterion):
                return qmc.integrate(f, make(), atol=1e-4, criterion=criterion, progress=False)

            estimate = job()
            ours = best_time(job, device, least=1 + (criterion == "decay"), warm=False)
            error = f"{abs(float(estimate) - truth):.0e}"
            yield name, criterion, f"{estimate.evaluations:,}", error, ours, seconds / ours


def growth_rows(device):
    sampler = qmc.Gaussian(qmc.Sobol(5, seed=0, dtype=torch.float64, device=device))
    for criterion in ("replications", "decay", "bayes"):

        def nanoseconds(n, criterion=criterion):
            def job():
                qmc.integrate(keister, sampler, n=n, criterion=criterion, progress=False)

            return 1e9 * best_time(job, device, seconds=0.2, least=2) / n

        yield criterion, *(nanoseconds(2**m) for m in (10, 16, 19, 22))


def memory_rows():
    for criterion in ("replications", "decay"):
        job = f"qmc.integrate(call, paths, atol=1e-4, criterion={criterion!r}, progress=False)"
        yield f"Asian call to 1e-4, {criterion}", peak_megabytes(SETUP, job)
    for m in (18, 22):
        yield f"backward() through 2^{m} x 32", peak_megabytes(SETUP, GRADIENT.format(2**m))


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    warnings.filterwarnings("ignore", module="qmcpy")
    header = ["To 1e-4", "Method", "Evaluations", "Off by", "Seconds", "Speed-up"]
    print_table(header, speed_rows(device))
    print_table(["ns a point, Keister", "2^10", "2^16", "2^19", "2^22"], growth_rows(device))
    print_table(["On the CPU", "MB above the imports"], memory_rows())
