"""Takes the first samples, and groups the iterations into steps of about 2d + 2 queries."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from ...core.calibration.diagnosis import Noise
from ...core.calibration.units import evened
from ...core.state.records import draft, later
from ...core.step import Step
from .. import local
from ..algorithm import Algorithm
from ..local import SHARE_OF_SIZE, LocalSearch, first_sizes
from ..sampler import Sampler
from . import merit, samples
from .iteration import iterate
from .prober import ResidualProber, VectorProber, Vectors
from .state import Ball

# Chosen: the first radius, as a share of the trust region's for a plain loss. These models are
# linear at first.
_FIRST_RADIUS = 0.25
# Derived: a step of half the distance between bounds always fits on one side.
_SHARE_OF_BOUNDS = 0.5
# Chosen: a step grows a hundredfold while no value changes by this share of itself.
_GROWTH, _UNSEEN = 100.0, 1e-6


@dataclass(eq=False)
class VectorState:
    """The region, which is None before the first step."""

    ball: Ball | None = later()
    # Watches a user's own closure for changes. The function of `minimize` is known to be fixed.
    search: LocalSearch | None = later()


class SQP(Algorithm[VectorState]):
    """Sequential quadratic programming: for a plain loss, under any constraints."""

    name = "sqp"
    prober: ClassVar[type[VectorProber]] = VectorProber

    def fresh(self) -> VectorState:
        return VectorState()

    def is_searching(self, state: VectorState) -> bool:
        return state.ball is not None and state.ball.restoring

    def advance(self, step: Step, state: VectorState) -> None:
        sampler, probe = Sampler(step), step.probe
        assert isinstance(probe, VectorProber)
        probe.lengths = None if state.ball is None else state.ball.parts().lengths()
        step.comparable = False  # The loss may have to rise on the way to the constraints.
        if state.search is None and not isinstance(probe.closure, Vectors):
            state.search = LocalSearch(**local.at_origin(sampler, probe.centre()))
        ball = state.ball = _begin(sampler) if state.ball is None else _resume(sampler, state.ball)
        violation, count = ball.parts().violation(), local.queries_per_step(sampler)
        for _ in range(2 * count * bool(sampler.size)):  # An iteration may take no query.
            if probe.queries >= count or ball.converged:
                break
            iterate(sampler, ball)
        ball.restoring = ball.parts().violation() < violation
        flat = bool((ball.values == ball.values[0]).all())
        step.run.flat_queries = flat * (step.run.flat_queries + probe.queries)
        loss = float(merit.loss(ball, ball.value))
        ending = sampler.move_toward(ball.centre, loss, ball.extents())
        if state.search is None:
            probe.centre_loss = loss
        else:
            state.search.position, state.search.expected = ending


class GaussNewton(SQP):
    """The same iteration, for a closure that returns residuals."""

    name, prober = "gauss_newton", ResidualProber


def _resume(sampler: Sampler, ball: Ball) -> Ball:
    """Measure the origin again. A region that has converged restarts, with a random radius."""
    ball, repeat = draft(ball), torch.cat(samples.at_origin(sampler))
    if torch.equal(sampler.origin, ball.centre):  # A scheduler may have held the parameters back.
        samples.note_repeat(sampler, ball, repeat)
    if ball.converged and sampler.size:
        ball.sizes = first_sizes(sampler)
        _design(sampler, ball, float((sampler.normal(1)[0, 0] - 1).exp()))
    return ball


def _begin(sampler: Sampler) -> Ball:
    probe, parts = sampler.step.probe, samples.at_origin(sampler)
    assert isinstance(probe, VectorProber)
    value, terms, sizes = torch.cat(parts), len(parts.objective), first_sizes(sampler)
    ball = Ball(
        points=sampler.origin[None],
        values=value[None],
        centre=sampler.origin,
        value=value,
        squares=probe.squares,
        terms=terms,
        equalities=len(parts.equalities),
        sizes=sizes,
        shape=sizes.diag(),
        inverse=(1 / sizes).diag(),
        hessian=0 * sizes.diag(),
        objective_noise=Noise(),
        constraint_noise=Noise(),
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
