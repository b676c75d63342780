"""Prices at default settings against published figures, and what variance reduction gains."""

from _common import parser, print_table

from torchqmc import finance as fin

HALF = fin.BlackScholes(100.0, 0.5)
THIRTY = fin.BlackScholes(100.0, 0.3, 0.1)
CASES = [
    ("52-date Asian, strike 120", fin.Asian(120, 1, 52, average="trapezoid"), HALF, 5.194219),
    ("52-date Asian, strike 200", fin.Asian(200, 1, 52, average="trapezoid"), HALF, 0.1757321),
    (
        "Spread (Choi)",
        fin.Basket(100, 1, [1, -1]),
        fin.BlackScholes([200, 100], [0.15, 0.3], correlation=-0.5),
        20.5982705,
    ),
    (
        "4-asset basket (Choi)",
        fin.Basket(100, 5, [0.25] * 4),
        fin.BlackScholes([100] * 4, 0.4, correlation=0.5),
        28.0073695,
    ),
    ("50-date barrier (Broadie et al.)", fin.Barrier(100, 0.2, 95, dates=50), THIRTY, 4.906789),
    (
        "10-date lookback (Broadie et al.)",
        fin.Lookback(0.5, dates=10, kind="put"),
        THIRTY,
        11.39775,
    ),
    (
        "10-year Heston call (Andersen)",
        fin.European(100, 10),
        fin.Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9),
        13.08467,
    ),
    (
        "1-year Heston call",
        fin.European(110, 1),
        fin.Heston(100, 0.04, 4.0, 0.25, 1.0, -0.5, 0.01, 0.02),
        12.132212,
    ),
    (
        "100-date Bermudan put (Longstaff and Schwartz)",
        fin.Bermudan(fin.European(40, 2, kind="put"), 100),
        fin.BlackScholes(36, 0.4, 0.06),
        8.5068,
    ),
    (
        "2-asset Bermudan max-call (Andersen and Broadie)",
        fin.Bermudan(fin.Rainbow(100, 3), 9),
        fin.BlackScholes([100, 100], 0.2, 0.05, 0.1),
        13.902,
    ),
]


def row(name, contract, model, truth, device):
    estimate = fin.price(contract, model, seed=0, device=device)
    reduced, plain = (
        fin.price(contract, model, n=2**13, seed=0, variance_reduction=reduce, device=device)
        for reduce in (True, False)
    )
    figures = [f"{float(estimate) - truth:+.1e}", f"{float(estimate.error):.1e}"]
    gain = float(f"{float(plain.error / reduced.error):.2g}")
    return [name, str(truth), *figures, f"{estimate.evaluations:,}", gain]


def main():
    device = parser(__doc__).parse_args().device
    header = ["Case", "Reference", "Difference", "`error`", "Paths", "Gain"]
    print_table(header, [row(*case, device) for case in CASES])


if __name__ == "__main__":
    main()
