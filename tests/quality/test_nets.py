import itertools

import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc.quality import is_equidistributed, resolution, t_value


def balanced(x, base, digits):
    """Whether every cell holds equally many points, by counting."""
    sides = base ** np.array(digits)
    cells = np.ravel_multi_index((x * sides + 1e-9).astype(int).T, sides)
    return np.ptp(np.bincount(cells, minlength=sides.prod())) == 0


def random_net(base, dim, rows, m, seed):
    matrices = np.random.default_rng(seed).integers(base, size=(dim, rows, m))
    matrices = np.triu(matrices, 1) + np.eye(rows, m, dtype=int)
    matrices = np.stack([np.roll(matrix, j * seed, 1) for j, matrix in enumerate(matrices)])
    return qmc.DigitalNet(torch.tensor(matrices), base=base, scramble=False, dtype=torch.float64)


def check_by_counting(net, m):
    x = net.points(net.base**m).numpy()
    shapes = [q for q in itertools.product(range(m + 1), repeat=net.dim) if sum(q) <= m]
    even = {q: balanced(x, net.base, q) for q in shapes}
    assert t_value(net, m) == m + 1 - min((sum(q) for q in shapes if not even[q]), default=m + 1)
    assert resolution(net, m) == max(q[0] for q in shapes if even[q] and len(set(q)) == 1)
    assert all(is_equidistributed(net, m, q) == even[q] for q in shapes[::7])


@pytest.mark.parametrize(
    ("base", "dim", "rows", "m"), [(2, 3, 9, 7), (2, 2, 3, 6), (3, 3, 5, 5), (5, 4, 3, 3)]
)
@pytest.mark.parametrize("seed", range(4))
def test_ranks_agree_with_counting(base, dim, rows, m, seed, monkeypatch):
    monkeypatch.setattr("torchqmc.quality._rank._BATCH", 5)
    check_by_counting(random_net(base, dim, rows, m, seed), m)


@pytest.mark.parametrize("options", [{}, {"scramble": "owen", "order": "gray"}, {"interlace": 2}])
@pytest.mark.parametrize("m", [0, 1, 5, 8])
def test_sobol_agrees_with_counting(m, options):
    check_by_counting(qmc.Sobol(4, seed=0, dtype=torch.float64, **options), m)


def test_sobol_reaches_but_never_passes_the_sum_of_its_degrees():
    for dim, bound in [(1, 0), (2, 0), (3, 1), (4, 3), (5, 5)]:
        assert max(t_value(qmc.Sobol(dim), m) for m in range(1, 24)) == bound


def test_faure_has_t_zero():
    assert t_value(qmc.Faure(5), 8) == 0


@pytest.mark.parametrize("scramble", [False, True])
def test_hammersley_in_the_plane_has_t_zero(scramble):
    sampler = qmc.Hammersley(2, 64, scramble=scramble, seed=0, dtype=torch.float64)
    assert t_value(sampler, 6) == 0
    assert all(balanced(sampler.points(64).numpy(), 2, [k, 6 - k]) for k in range(7))


def test_projections():
    sobol = qmc.Sobol(40)
    for chosen in ([0, 1], [38, 3], torch.tensor([5, 9, 20])):
        projection = qmc.DigitalNet(sobol.generating_matrices[chosen])
        assert (
            t_value(sobol, 12, coordinates=chosen) == t_value(projection, 12) < t_value(sobol, 12)
        )
        assert resolution(sobol, 12, coordinates=chosen) == resolution(projection, 12)


def test_more_cells_than_points_or_coordinates_than_digits():
    assert not is_equidistributed(qmc.Sobol(1), 4, [5])
    assert not is_equidistributed(qmc.Sobol(2), 4, [3, 2])
    assert resolution(qmc.Sobol(5), 4) == 0
    assert t_value(qmc.Sobol(2000), 8) == 7


def test_a_search_that_would_not_end_is_refused(monkeypatch):
    monkeypatch.setattr("torchqmc.quality._rank.MAX_WORK", 10**6)
    with pytest.raises(ValueError, match="fewer coordinates"):
        t_value(qmc.Sobol(30), 50)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: t_value(qmc.Halton(2), 4), TypeError, "digital net.*got Halton"),
        (lambda: t_value(qmc.Hammersley(3, 16), 4), ValueError, "dim at most 2"),
        (lambda: t_value(qmc.Hammersley(2, 16), 3), ValueError, "size=16"),
        (lambda: t_value(qmc.Sobol(2), 1024), ValueError, r"at most 52.*2\^52 points"),
        (lambda: t_value(qmc.Sobol(2), 4, coordinates=[2]), ValueError, "at most 1"),
        (lambda: t_value(qmc.Sobol(2), 4, coordinates=[1, 1]), ValueError, "different"),
        (lambda: resolution(qmc.Sobol(2), 4, coordinates=[]), ValueError, "one or more"),
        (lambda: is_equidistributed(qmc.Sobol(2), 4, [1]), ValueError, "needs 2 entries"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
