"""Zhu, "Hessian Estimation via Stein's Identity", section 4.2: black-box classification.

The data is Mohammad, Thabtah and McCluskey's Phishing Websites, as an ARFF file from UCI.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from . import common
from .stein_quartic import newton_grids

KAPPA = 10.0


def read_arff(path: Path) -> tuple[Any, Any]:
    """One-hot rows of unit length, as in the LIBSVM copy, and the ±1 labels."""
    try:
        lines = [line.strip() for line in path.read_text(encoding="utf-8-sig").splitlines()]
        rows = lines[[line.lower() for line in lines].index("@data") + 1 :]
        table = np.loadtxt(rows, delimiter=",", comments="%", ndmin=2)
        if not len(table) or not np.isin(table[:, -1], (-1, 1)).all():
            raise ValueError("the last column must hold labels of -1 and 1")
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} as UTF-8 ARFF with a @data line: {error}") from error
    features = np.hstack([column[:, None] == np.unique(column) for column in table.T[:-1]])
    return features / np.linalg.norm(features, axis=1, keepdims=True), table[:, -1]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 5)
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", type=int, default=2000, help="5,000 in the paper")
    args = parser.parse_args(argv)
    features, labels = read_arff(args.data)

    def loss(x: Any, rows: Any = slice(None)) -> float:
        squares = (labels[rows] - features[rows] @ x) ** 2
        return float(KAPPA**2 / 2 * (1 - np.exp(-squares / KAPPA**2)).mean())

    def setup(rng: Any) -> Any:
        return (
            np.ones(features.shape[1]),
            lambda x: loss(x, rng.integers(len(labels), size=10)),
            loss,
        )

    pairs = itertools.product((0.1, 1.0, 10.0), (0.1, 10.0))
    grids = newton_grids(args.steps, [{"lr": lr, "damping": damping} for lr, damping in pairs])
    common.compare("stein phishing: loss", setup, grids, 12 * args.steps, args)


if __name__ == "__main__":
    main()
