"""First-order steps with gains of their own, before a Newton recursion begins."""

from ...core.probing import stencils
from ...core.probing.slopes import measure_slopes
from ...core.step import Step
from .options import WarmGains


def advance(step: Step, gains: WarmGains) -> None:
    """θ ← θ − a·ĝ from central differences, with a/(k+1+A)^α and c/(k+1)^γ in every group."""
    run, space, groups = step.run, step.dense, len(step.groups)
    rate = gains.lr / (run.steps + 1 + gains.lr_offset) ** gains.lr_decay
    size = gains.eps / (run.steps + 1) ** gains.eps_decay
    run.lr, run.eps = (rate,) * groups, (size,) * groups
    count = step.options.samples or 1
    slopes = measure_slopes(step, (size, [1.0] * groups), stencils.SLOPES["central"], count)
    space.plan(space.origin - rate * slopes.gradient(step))
