"""The figures hold the right data. Nothing is rendered but one smoke test."""

import dataclasses
import io
import sys

import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc import plot

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_projections_show_the_points_and_leave_the_cursor(device):
    sampler = qmc.Sobol(5, replications=2, seed=0, device=device)
    figure = plot.projections(sampler)
    assert (len(figure.axes), sampler.position) == (6, 0)
    assert np.array_equal(
        figure.axes[4].collections[0].get_offsets(), sampler(256)[0, :, [1, 3]].cpu()
    )


@pytest.mark.parametrize(
    ("sampler", "boxes", "title"),
    [
        (qmc.Sobol(2, seed=0), (4, 64), "256 of 256"),
        (qmc.Faure(2, base=3, scramble=False), (27, 9), "243 of 243"),
        (qmc.Stratified([5, 7], seed=0), (5, 7), "35 of 35"),
        ([[0.1, 0.1], [0.2, 0.2], [0.9, 0.1], [1.0, 1.0]], (2, 2), "2 of 4"),
    ],
)
def test_boxes_count_their_points(sampler, boxes, title):
    (panel,) = plot.projections(sampler, boxes=boxes).axes
    assert panel.get_title() == f"{title} boxes even"


def test_boxes_are_shaded_where_they_are():
    (panel,) = plot.projections([[0.1, 0.9], [0.2, 0.8]], boxes=(2, 1)).axes
    assert panel.collections[1].get_array().flatten().tolist() == [1, -1]
    panel.figure.savefig(io.BytesIO(), dpi=20)


def test_paths_use_the_samplers_times():
    drift = torch.nn.Parameter(torch.zeros(2))
    motion = qmc.BrownianMotion(
        qmc.Sobol(6), times=[1, 2, 5], drift=drift, correlation=torch.eye(2)
    )
    panels = plot.paths(motion, 4).axes
    assert [len(panel.lines) for panel in panels] == [4, 4]
    assert panels[1].lines[3].get_xdata().tolist() == [1, 2, 5]
    assert np.array_equal(panels[1].lines[3].get_ydata(), motion(4)[3, :, 1].detach())


def test_convergence_draws_the_history_and_the_slopes():
    estimate = qmc.integrate(lambda x: x**2, qmc.Sobol(2, seed=0), n=1024).refine(n=4096)
    _, ax = pyplot.subplots()
    curves = {"run": estimate, "own": ([1, 10, 100], [1.0, 0.0, -0.5])}
    assert plot.convergence(curves, exact=1 / 3, slopes=[-2], ax=ax) is ax.figure
    bound, actual, own, reference = (line.get_xydata() for line in ax.lines)
    assert bound[-1].tolist() == [4096, estimate.error.max()]
    assert actual[-1, 1] == pytest.approx(
        (estimate.value.double() - 1 / 3).abs().max().item(), abs=1e-7
    )
    assert own.tolist() == [[1, 1], [100, 0.5]]
    assert np.polyfit(*np.log(reference).T, 1)[0] == pytest.approx(-2)


def test_levels_draw_the_table():
    def f(level, x):
        return x * (1 + 0.5**level), x * (1 + 0.5 ** (level - 1))

    estimate = qmc.multilevel.mlmc(f, qmc.Sobol(2, seed=0), atol=0.01, levels=4, cost=[1, 2, 4, 8])
    panels, table = plot.levels(estimate).axes, estimate.table
    mean, variance, cost, evaluations = (tuple(p.lines[0].get_ydata()) for p in panels)
    assert mean == pytest.approx([1, 1 / 4, 1 / 8, 1 / 16], rel=0.02)
    assert variance == pytest.approx([1 / 3, 1 / 48, 1 / 192, 1 / 768], rel=0.02)
    assert (cost, evaluations) == (table.cost, table.evaluations)
    assert [panel.get_title() for panel in panels[1:]] == [
        f"beta = {table.beta:.2f}",
        "gamma = 1.00",
        "",
    ]
    table = dataclasses.replace(table, low_evaluations=(90, 30, 20, 10))
    low = plot.levels(dataclasses.replace(estimate, table=table)).axes[3].lines[1]
    assert low.get_ydata().tolist() == [90, 30, 20, 10]


def test_bad_input_opens_no_figure():
    x = qmc.Sobol(2, seed=0)(8)
    for message, call in {
        "dim >= 2": lambda: plot.projections(qmc.Sobol(1)),
        "at most 1, got 2": lambda: plot.projections(x, pairs=[(0, 2)]),
        "n must be at most 8": lambda: plot.projections(x, 9),
        "boxes must be two": lambda: plot.projections(x, boxes=(2,)),
        "lie outside": lambda: plot.projections(x + 1, boxes=(2, 2)),
        "ax must hold 1 axes": lambda: plot.projections(x, ax=[None, None]),
        r"times must have shape \(2,\)": lambda: plot.paths(x, times=[1]),
        "no positive, finite error": lambda: plot.convergence(([1], [0])),
        "must come from mlmc": lambda: plot.levels(x),
        "as a dict by label": lambda: plot.convergence(x),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.projections(qmc.Sobol(2))
