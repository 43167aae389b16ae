"""Zhu, "Hessian-Aided Random Perturbation", section 5.2, with the paper's own recursion."""

import statistics
from typing import Any

from support import attack, digits

from . import common


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, 2)
    args = parser.parse_args(argv)
    steps = 3 if args.quick else 1000
    train, test = digits.load()
    model = digits.classifier(train)
    problem = attack.Attack(model, attack.correctly_classified(model, test, 3)[:10], 3)
    paper = {"recursion": "paper", "hessian": "full", "samples": 29}
    methods: dict[str, Any] = {"HARP": (paper, (0.03, 0.1, 0.3)), "ZOAdaMM": ({}, (0.1, 0.2, 0.4))}
    print("| method | lr | objective | attack loss |\n| --- | --- | --- | --- |")
    for name, (options, rates) in methods.items():
        shared = {**options, **common.classical(1000), "eps": 0.01}
        ends = {
            lr: attack.run(problem, name, steps, 100, lr=lr, **shared).curve[-1][1] for lr in rates
        }
        lr = min(ends, key=ends.__getitem__)
        deltas = [
            attack.run(problem, name, steps, seed, lr=lr, **shared).delta
            for seed in range(args.replicates)
        ]
        objectives = [float(problem.objective(delta)) for delta in deltas]
        loss = statistics.mean(float(problem.margins(problem.images, d).mean()) for d in deltas)
        print(f"| {name} | {lr} | {min(objectives):.2f} to {max(objectives):.2f} | {loss:.2f} |")


if __name__ == "__main__":
    main()
