"""Drives Qiskit's VQE through SciPy's interface, on an Ising chain with sampling noise.

pip install ".[qiskit]" && python examples/qiskit_vqe.py
"""

import argparse
from functools import partial

from torch_zo.commands import usage

with usage.extra("qiskit"):
    import numpy as np
    import scipy.optimize
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator
    from qiskit.quantum_info import SparsePauliOp, Statevector
    from qiskit_algorithms import VQE

    from torch_zo.integrations.scipy import minimize as harp


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, choices=range(2, 11), default=4)
    parser.add_argument("--queries", type=usage.integer(1), default=1000)
    parser.add_argument(
        "--noise", type=usage.non_negative, default=0.05, help="standard error of an energy"
    )
    parser.add_argument("--seed", type=usage.integer(0), default=0)
    return parser


def main(argv: list[str] | None = None) -> None:
    args = flags().parse_args(argv)
    terms = [("ZZ", [k, k + 1], -1.0) for k in range(args.qubits - 1)]
    terms += [("X", [k], -1.0) for k in range(args.qubits)]
    energy = SparsePauliOp.from_sparse_list(terms, args.qubits)
    ansatz, rng = real_amplitudes(args.qubits, reps=2), np.random.default_rng(args.seed)
    start = rng.uniform(-np.pi, np.pi, ansatz.num_parameters)

    options = {"maxfev": args.queries, "seed": args.seed, "disp": True}
    optimizer = partial(scipy.optimize.minimize, method=harp, options=options)
    estimator = StatevectorEstimator(default_precision=args.noise, seed=rng)
    result = VQE(estimator, ansatz, optimizer, initial_point=start).compute_minimum_eigenvalue(
        energy
    )

    ground = np.linalg.eigvalsh(energy.to_matrix())[0]
    for name, angles in (("start", start), ("found", result.optimal_point)):
        exact = Statevector(ansatz.assign_parameters(angles)).expectation_value(energy).real
        print(f"{name}: energy {exact:.3f}, {exact - ground:.3f} above the ground state")
    print(f"{result.cost_function_evals} evaluations")


if __name__ == "__main__":
    main()
