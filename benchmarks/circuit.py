"""`minimize` and Qiskit's SPSA, both untuned, on a variational circuit with shot noise.

    python -m benchmarks.circuit [--qubits 6] [--layers 8] [--shots 1024] [--seeds 10]

Layers of Y rotations and CNOTs prepare the ground state of a transverse-field Ising chain. A call
samples each of its two bases. Cells are the exact energy above the ground state at the point
returned: the median over seeds, and the quartiles.
"""

import argparse
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from scipy.linalg import hadamard

import torch_zo as zo

from .problems import Array
from .runs import print_row


class Chain:
    """H = −Σ ZᵢZᵢ₊₁ − Σ Xᵢ, simulated exactly."""

    def __init__(self, qubits: int) -> None:
        bits = np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1
        spins, self.qubits = 1 - 2 * bits, qubits
        self.bonds, self.fields = -(spins[:, 1:] * spins[:, :-1]).sum(1), -spins.sum(1)
        self.to_x = hadamard(2**qubits) / 2 ** (qubits / 2)
        self.entangled = np.argsort(bits.cumsum(1) % 2 @ 2 ** np.arange(qubits))
        matrix = np.diag(self.bonds) + self.to_x * self.fields @ self.to_x
        self.ground = np.linalg.eigvalsh(matrix)[0]

    def excess(self, angles: Array, sample: Callable[[Array], Array] = lambda p: p) -> float:
        """The energy above the ground state. `sample` turns probabilities into frequencies."""
        cos, sin = np.cos(angles / 2), np.sin(angles / 2)
        layers = np.stack([cos, -sin, sin, cos], 1).reshape(-1, self.qubits, 2, 2)
        state = np.eye(1, 2**self.qubits)[0]
        for gates in layers:
            state = reduce(
                lambda s, gate: (gate @ s.reshape(2, -1)).T, gates, state[self.entangled]
            )
            state = state.ravel()
        energy = sample(state**2) @ self.bonds + sample((self.to_x @ state) ** 2) @ self.fields
        return float(energy - self.ground)


def harp(f: Callable[[Array], float], start: Array, budget: int, seed: int) -> Array:
    return zo.minimize(lambda x: f(x.numpy()), start, budget=budget, seed=seed, progress=False).x


def spsa(f: Callable[[Array], float], start: Array, budget: int, seed: int) -> Array:
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    return SPSA((budget - 51) // 2).minimize(f, start).x  # It calibrates in 50, and ends with one.


METHODS = {"HARP": harp, "Qiskit SPSA": spsa}


def run(chain: Chain, args: argparse.Namespace, method: str, budget: int, seed: int) -> float:
    """From random angles."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(-np.pi, np.pi, args.qubits * args.layers)

    def measured(angles: Array) -> float:
        return chain.excess(angles, lambda p: rng.multinomial(args.shots, p / p.sum()) / args.shots)

    return chain.excess(np.asarray(METHODS[method](measured, start, budget, seed)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=6)
    parser.add_argument("--layers", type=int, default=8)
    parser.add_argument("--shots", type=int, default=1024)
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 3000])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    torch.set_num_threads(1)
    chain = Chain(args.qubits)
    print_row(["Calls", *args.methods], head=True)
    for budget in args.budgets:
        cells = []
        for method in args.methods:
            ends = [run(chain, args, method, budget, seed) for seed in range(args.seeds)]
            cells.append("{1:.2f} ({0:.2f} to {2:.2f})".format(*np.percentile(ends, [25, 50, 75])))
        print_row([f"{budget:,}", *cells])


if __name__ == "__main__":
    main()
