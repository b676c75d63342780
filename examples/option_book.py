"""A book of options on one stock: each position's price and Greeks, and the totals."""

import argparse

from torchqmc import finance as fin

BOOK = [
    (100, "call 105", fin.European(105.0, 1.0)),
    (-400, "digital 110", fin.Digital(110.0, 0.5)),
    (-150, "monthly Asian 100", fin.Asian(100.0, 1.0, 12)),
    (80, "weekly down-out 85", fin.Barrier(100.0, 0.5, 85.0, dates=26, rebate=1.0)),
    (-60, "up-in put 115", fin.Barrier(100.0, 1.0, 115.0, knock="up-in", kind="put")),
    (20, "lookback put", fin.Lookback(0.75, extremum=108.0, kind="put")),
    (50, "Bermudan put 95", fin.Bermudan(fin.European(95.0, 1.0, kind="put"), 4)),
]
NAMES = ("price", "delta", "gamma", "vega", "rho", "theta")


def row(label, values, errors):
    cells = (f"{value:.4f} +- {error:.0e}" for value, error in zip(values, errors, strict=True))
    return f"{label:<25}" + "".join(f"{cell:>21}" for cell in cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few paths")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    model = fin.BlackScholes(spot=100.0, volatility=0.25, rate=0.04, dividend=0.01)
    paths = 2**11 if args.quick else 2**16

    print(f"{'position':<25}" + "".join(f"{name:>21}" for name in NAMES))
    totals, squares = [0.0] * len(NAMES), [0.0] * len(NAMES)
    # Each position has its own seed, so the errors are independent and add in squares.
    for seed, (size, name, contract) in enumerate(BOOK):
        greeks = fin.greeks(contract, model, n=paths, seed=seed, device=args.device)
        values = [float(greeks[name]) for name in NAMES]
        errors = [float(greeks[name].error) for name in NAMES]
        print(row(f"{size:+5} {name}", values, errors))
        totals = [total + size * value for total, value in zip(totals, values, strict=True)]
        squares = [total + (size * e) ** 2 for total, e in zip(squares, errors, strict=True)]
    print(row("book", totals, [square**0.5 for square in squares]))
    print(f"\nTo hedge the delta, hold {-totals[1]:+.1f} shares.")


if __name__ == "__main__":
    main()
