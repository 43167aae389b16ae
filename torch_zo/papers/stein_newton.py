"""Zhu, "Hessian Estimation via Stein's Identity in Black-Box Problems".

Three queries along a Gaussian direction u give a slope s and a curvature q. By Stein's identity,

    ĝ = s·u (11),   Ĥ = q·(uuᵀ − I)/2 (12),   θ ← θ − a · f(H̄)⁻¹ĝ (10).

newton/sampling.py has equations 11 and 12, and newton/recursion.py has the step. The paper's
baseline, Spall's 2SPSA (16), takes the same step with an Ĥ from two directions.
"""

from ..core.engine import Setup
from ..core.perturb.space import Space
from .newton.options import FormOptions, SPSA2Options
from .newton.recursion import NewtonRecursion


class SteinRecursion(NewtonRecursion[FormOptions]):
    """The paper's own method. On sharded parameters it gathers a short diagonal."""

    algorithm = "stein_newton"

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return setup.dense(gather=setup.options.short_diagonal(setup.size))


class SPSA2Recursion(NewtonRecursion[SPSA2Options]):
    """Its baseline, 2SPSA."""

    algorithm = "spsa2"
