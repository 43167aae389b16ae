"""Tests a classifier's robustness from its scores alone; see docs/attack.md."""

from .universal import AttackResult, universal_attack

__all__ = ["AttackResult", "universal_attack"]
