"""Every choice of algorithm: at construction, and each hand-over during a run.

- rules.py: the engine, at construction
- sweeps.py: cmaes ◀─(converged, or slow)─▶ trust_region or bfgs ◀─(noise, change)─▶ quasi_newton
  (turns.py has the first of those, and spsa runs before quasi_newton on a multimodal loss)
- hinge.py: hinge ─(the floor is out of reach)─▶ zosgd
- guided.py: guided ◀─(the closure's form, the links, or a plateau)─▶ node_perturbation

docs/algorithms.md has the same rules as tables.
"""

import logging

_logger = logging.getLogger("torch_zo")


def log_hand_over(who: str, old: str | None, new: str | None, queries: int, reason: str) -> None:
    """Report a change of algorithm, or the first choice."""
    change = f"starts with {new}" if old is None else f"hands over from {old} to {new}"
    _logger.info("%s %s after %d queries: %s.", who, change, queries, reason)
