"""Zhu, "Hessian-Aided Random Perturbation (HARP) Using Noisy Zeroth-Order Queries".

Directions Δ have covariance Σ⁻¹, with Σ = f(H̄). From the slope s and the curvature q along Δ,

    ĝ = s·ΣΔ (3),   Ĥ = q·(ΣΔΔᵀΣ − Σ)/2 (5, corrected),   θ ← θ − a·ĝ (2).
"""

from ..core.calibration.tracking import probe_sizes
from ..core.engine import Setup
from ..core.perturb.space import Space
from ..core.step import Step
from .newton.options import HARPOptions
from .newton.recursion import NewtonRecursion, NewtonState
from .newton.sampling import measure_curvature


class HARPRecursion(NewtonRecursion[HARPOptions]):
    """Probes with covariance Σ⁻¹, and steps along ĝ or along Σ⁻¹ĝ."""

    algorithm = "harp"
    # Chosen: shaped probes put less noise into flat directions, so these need less damping.
    relative_damping = 0.1

    def make_space(self, setup: Setup[HARPOptions]) -> Space:
        return setup.dense(gather=setup.options.short_diagonal(setup.size))

    def iterate(self, step: Step, state: NewtonState) -> None:
        shape = self.metric(step, state)
        sample = measure_curvature(step, probe_sizes(step, state), shape, self.design)  # (3)
        sigma = self.learn(step, state, sample)  # (4) or (5), then (6)
        adaptive = self.options.recursion == "adaptive" and step.auto_lr
        update = self.options.update or ("preconditioned" if adaptive else "gradient")
        direction = sample.gradient if update == "gradient" else sigma.solve(sample.gradient)
        self.descend(step, state, direction)  # (2)
