"""The completion time T of a project: the stochastic activity network of Elmaghraby and L'Ecuyer.

Thirteen activities take random times, and T is the longest of six paths through them. Each figure
is estimated from Sobol' points and from as many independent ones. The variance reduction factor is
the ratio of the two squared errors.
"""

import argparse

import torch

import torchqmc as qmc

MEANS = torch.tensor([13, 5.5, 7, 5.2, 16.5, 14.7, 10.3, 6, 4, 20, 3.2, 3.2, 16.5]).double()
NORMAL = torch.tensor([arc in (0, 1, 3, 10, 11) for arc in range(13)])  # the rest are exponential
PATHS = [
    (1, 5, 10),
    (0, 2, 5, 10),
    (0, 4, 10),
    (0, 3, 7, 9, 10),
    (0, 3, 7, 8, 12),
    (0, 3, 6, 11, 12),
]
INCIDENCE = torch.tensor([[arc in path for path in PATHS] for arc in range(13)]).double()
CUT = [4, 5, 6, 8, 9]  # every path has exactly one of these
REST = [arc for arc in range(13) if arc not in CUT]
DEADLINE = 90


def durations(u, arcs):
    normal = (1 + torch.special.ndtri(u) / 4).clamp(min=0)
    return MEANS[arcs] * torch.where(NORMAL[arcs], normal, -(-u).log1p())


def completion(u):
    return (durations(u, slice(None)) @ INCIDENCE).amax(1)


def late(u):
    return completion(u) > DEADLINE


def late_given_the_rest(u):
    """P[T > 90] given the arcs outside the cut: a smooth function of eight variables."""
    lengths = durations(u, REST) @ INCIDENCE[REST]
    slack = DEADLINE - (lengths[:, None] * INCIDENCE[CUT]).amax(2)
    return 1 - (1 - (-slack.clamp(min=0) / MEANS[CUT]).exp()).prod(1)


def main(n):
    def mean(f):
        return lambda sampler, criterion: qmc.integrate(f, sampler, n=n, criterion=criterion)

    def top_percent(sampler, _):
        return qmc.quantile(completion, sampler, 0.99, n=n)

    jobs = [
        ("E[T]", 13, mean(completion)),
        ("P[T > 90]", 13, mean(late)),
        ("P[T > 90], conditional", 8, mean(late_given_the_rest)),
        ("0.99 quantile", 13, top_percent),
    ]
    print(f"{n:,} evaluations each; intervals at 99%")
    print(f"{'':24}{'Sobol':>22}{'IID':>22}{'factor':>9}")
    errors = {}
    for name, dim, job in jobs:
        # The same criterion for both makes the errors comparable.
        sobol, iid = (
            job(family(dim, seed=0, dtype=torch.float64), "replications")
            for family in (qmc.Sobol, qmc.IID)
        )
        errors[name] = (sobol.error, iid.error)
        both = "".join(f"{estimate:.5f}".rjust(22) for estimate in (sobol, iid))
        print(f"{name:24}{both}{(iid.error / sobol.error) ** 2:9.1f}")
    factor = (errors["P[T > 90]"][1] / errors["P[T > 90], conditional"][0]) ** 2
    print(f"Conditioning and Sobol' together, against plain IID: {factor:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer points")
    main(2**14 if parser.parse_args().quick else 2**20)
