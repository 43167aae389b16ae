"""Takes the first samples, and groups the iterations into steps of about 2d + 2 queries."""

from dataclasses import dataclass

import torch

from ...core.calibration.units import evened
from ...core.engine import Engine, Setup
from ...core.probing.closures import Closure
from ...core.probing.ranks import Ranks
from ...core.state.options import Options
from ...core.state.records import draft, later
from ...core.step import Step
from ..local import SHARE_OF_SIZE, first_sizes, queries_per_step
from ..sampler import Sampler, check_size
from . import merit, samples
from .iteration import iterate
from .prober import VectorProber
from .state import Ball

# Chosen: the first radius, as a share of the trust region's for a plain loss. These models are
# linear at first.
_FIRST_RADIUS = 0.25
# Derived: a step of half the distance between bounds always fits on one side.
_SHARE_OF_BOUNDS = 0.5
# Chosen: a step grows a hundredfold while no value changes by this share of itself.
_GROWTH, _UNSEEN = 100.0, 1e-6


@dataclass(eq=False)
class CompositeState:
    """None before the first step."""

    ball: Ball | None = later()


class Composite(Engine[Options, CompositeState]):
    """For a `Vectors` closure."""

    name, algorithm = "composite", "sqp"
    lands_safely = True
    comparable_losses = False  # The loss may have to rise on the way to the constraints.

    def __init__(self, setup: Setup[Options]) -> None:
        super().__init__(setup)
        check_size(self.name, self.space)

    def prober(self, closure: Closure, maximize: bool, ranks: Ranks | None) -> VectorProber:
        return VectorProber(closure, self.space, self.options, maximize, ranks)

    def fresh(self) -> CompositeState:
        return CompositeState()

    def can_go_stale(self, state: CompositeState) -> bool:
        return False

    def is_searching(self, state: CompositeState) -> bool:
        return state.ball is not None and state.ball.restoring

    def advance(self, step: Step, state: CompositeState) -> None:
        sampler = Sampler(step)
        if state.ball is None:
            ball = _begin(sampler)
        else:
            ball = draft(state.ball)
            samples.note_repeat(sampler, ball, torch.cat(samples.at_origin(sampler)))
            if ball.converged and sampler.size:
                ball.sizes = first_sizes(sampler)
                _design(sampler, ball, float((sampler.normal(1)[0, 0] - 1).exp()))
        violation, count = ball.parts().violation(), queries_per_step(sampler)
        for _ in range(2 * count * bool(sampler.size)):  # An iteration may take no query.
            if step.probe.queries >= count or ball.converged:
                break
            iterate(sampler, ball)
        ball.restoring, state.ball = ball.parts().violation() < violation, ball
        flat = bool((ball.values == ball.values[0]).all())
        step.run.flat_queries = flat * (step.run.flat_queries + step.probe.queries)
        step.run.algorithm = "gauss_newton" if ball.squares else "sqp"
        step.reason = f"the function has {'residuals' if ball.squares else 'constraints'}"
        step.probe.centre_loss = float(merit.loss(ball, ball.value))
        sampler.move_toward(ball.centre, step.probe.centre_loss, ball.extents())


def _begin(sampler: Sampler) -> Ball:
    probe, parts = sampler.step.probe, samples.at_origin(sampler)
    assert isinstance(probe, VectorProber)
    value, terms, sizes = torch.cat(parts), len(parts.objective), first_sizes(sampler)
    ball = Ball(
        points=sampler.origin[None],
        values=value[None],
        centre=sampler.origin,
        value=value,
        squares=probe.closure.squares,
        terms=terms,
        equalities=len(parts.equalities),
        sizes=sizes,
        shape=sizes.diag(),
        inverse=(1 / sizes).diag(),
        hessian=0 * sizes.diag(),
        noise=value.new_zeros(2),
        weights=torch.ones_like(value[terms:]),
        multipliers=torch.zeros_like(value[terms:]),
    )
    repeat = torch.cat(samples.at_origin(sampler))
    if sampler.size:
        _design(sampler, ball, _FIRST_RADIUS)
    samples.note_repeat(sampler, ball, repeat)
    return ball


def _design(sampler: Sampler, ball: Ball, radius: float) -> None:
    """Start again from the centre and a step along each element.

    An element may start far below its true scale, so a step that changes nothing grows.
    """
    floor = _UNSEEN * ball.value.abs()
    widest = _SHARE_OF_BOUNDS * (sampler.high - sampler.low) / radius
    longest = widest.clamp(max=max(float(ball.sizes.max()), SHARE_OF_SIZE))
    sizes, pending = ball.sizes.minimum(widest), torch.ones_like(widest, dtype=torch.bool)
    ball.points, ball.values = ball.centre[None], ball.value[None]
    changes = ball.value.new_zeros(sampler.size, len(ball.value))
    while pending.any():
        steps = radius * sizes.where(ball.centre + radius * sizes <= sampler.high, -sizes)
        values = samples.measure(sampler, ball, ball.centre + steps.diag()[pending])[1]
        changes[pending] = values - ball.value
        pending = (changes.abs() <= floor).all(1) & (2 * sizes < longest)
        sizes = torch.where(pending, longest.minimum(_GROWTH * sizes), sizes)
    ball.sizes = evened(sizes.maximum(ball.sizes))
    ball.shape, ball.inverse, ball.radius = ball.sizes.diag(), (1 / ball.sizes).diag(), radius
    ball.hessian, ball.failed, ball.converged = torch.zeros_like(ball.shape), False, False
    merit.reweigh(ball, changes.nan_to_num() * (ball.sizes / sizes)[:, None])
