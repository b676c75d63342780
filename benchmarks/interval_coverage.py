"""How often each criterion's interval holds the truth, at a nominal 99%. It takes minutes.

Each seed is one call of `integrate`, with the nine integrands as its outputs and a budget in place
of a tolerance. Its history says where each integrand alone would have stopped at any tolerance.
A cell is the worst coverage over eight tolerances that span those doublings.
"""

import functools
import warnings

import numpy as np
import torch
from _common import parser, print_table
from _integrands import PROBLEMS

import torchqmc as qmc

FAMILIES = {
    "Sobol'": qmc.Sobol,
    "Sobol', Owen": functools.partial(qmc.Sobol, scramble="owen"),
    "lattice": qmc.Lattice,
    "Halton": qmc.Halton,
    "IID": qmc.IID,
}
PLAIN = qmc.criteria.Replications(count=16, inflation=1)
TRUTH = np.array([problem.truth for problem in PROBLEMS.values()])
SMOOTH = np.array([problem.smooth for problem in PROBLEMS.values()])


def outputs(x):
    return torch.stack([p.f(x[:, : p.dim]) for p in PROBLEMS.values()], 1)


def estimates(family, seeds, device, **options):
    for seed in range(seeds):
        sampler = FAMILIES[family](3, seed=seed, dtype=torch.float64, device=device)
        yield qmc.integrate(outputs, sampler, **options)


def histories(family, criterion, budget, seeds, device):
    """The evaluations `(steps,)`, and the values and errors `(seeds, steps, problems)`."""
    options = {"criterion": criterion, "atol": 1e-15, "max_evaluations": budget}
    runs = [estimate.history for estimate in estimates(family, seeds, device, **options)]
    value, error = (np.array([[step[k].numpy() for step in run] for run in runs]) for k in (1, 2))
    return np.array([step.evaluations for step in runs[0]]), value, error


def tolerances(error):
    return np.geomspace(np.median(error[:, 0], 0), np.quantile(error[:, -1], 0.95, 0), 8)


def stopped(run, atol):
    """The coverage and the mean evaluations, each `(tolerances, problems)`."""
    evaluations, value, error = run
    done = error <= atol[:, None, None]
    done[:, :, -1] = True
    step = done.argmax(2)
    covered = np.broadcast_to(np.abs(value - TRUTH) <= error, done.shape)
    return np.take_along_axis(covered, step[:, :, None], 2).mean((1, 2)), evaluations[step].mean(1)


def row(name, family, seeds, coverage, cost=""):
    return [name, family, seeds, *(f"{share:.3f}" for share in coverage), cost]


def default_rows(seeds, device):
    for family in list(FAMILIES)[:4]:
        run = histories(family, None, 24 * 2**11, seeds, device)
        plain = histories(family, PLAIN, 16 * 2**11, seeds // 4, device)
        atol = tolerances(run[2])
        (coverage, cost), (_, plain_cost) = stopped(run, atol), stopped(plain, atol)
        ratio = f"{(cost / plain_cost)[:, SMOOTH].max():.2f}"
        yield row("replications", family, seeds, coverage.min(0), ratio)
        if family == "Sobol'":
            coverage, _ = stopped(plain, tolerances(plain[2]))
            yield row("16, not inflated", family, seeds // 4, coverage.min(0), "1")


def other_rows(seeds, device):
    cases = [("decay", "Sobol'", 4), ("decay", "lattice", 4), ("bayes", "Sobol'", 10)]
    for name, family, share in [*cases, ("bayes", "lattice", 10), ("clt", "IID", 2)]:
        run = histories(family, name, 2**14 if name == "bayes" else 2**15, seeds // share, device)
        yield row(name, family, seeds // share, stopped(run, tolerances(run[2]))[0].min(0))
    atol = 0.1 * outputs(qmc.Sobol(3, seed=0, dtype=torch.float64)(2**14)).std(0)
    runs = estimates("IID", seeds // 10, device, criterion="guaranteed", atol=atol)
    covered = [np.abs(e.value.cpu().numpy() - TRUTH) <= e.error.cpu().numpy() for e in runs]
    yield row("guaranteed", "IID", seeds // 10, np.mean(covered, 0))


def rows(seeds, device):
    yield from default_rows(seeds, device)
    yield from other_rows(seeds, device)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=1000)
    arguments = options.parse_args()
    warnings.simplefilter("ignore", qmc.ConvergenceWarning)
    header = ["Criterion", "Points", "Seeds", *PROBLEMS, "Cost"]
    print_table(header, rows(arguments.seeds, arguments.device))
