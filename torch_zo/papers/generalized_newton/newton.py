"""G2SF and G2RDSA: Newton steps from one-sided differences of any order k.

The losses at θ + l·c·v for l = 0…2k give a gradient (12) and a Hessian (14 and 20) with a bias of
O(cᵏ). `OrderOptions.stencils` has their weights, and ../newton/recursion.py has the step.
"""

from ..newton.options import OrderOptions
from ..newton.recursion import NewtonRecursion


class GeneralizedRecursion(NewtonRecursion[OrderOptions]):
    """Unlike Zhu's recursion, it updates the Hessian before it steps."""

    algorithm = "generalized_newton"
    newest_hessian = True
