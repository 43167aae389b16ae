"""Builds the engine that `engine=` asks for, and logs each change of algorithm."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .. import checks
from .engine import Engine, Setup

_logger = logging.getLogger("torch_zo")


class Offer(NamedTuple):
    """An engine that an optimizer class offers, and when it may run."""

    name: str  # the name that `engine=` takes and `opt.engine` reports
    build: Callable[[Setup[Any]], Engine[Any, Any]]
    # Lists the keywords that were given and that this engine cannot honour.
    obstacles: Callable[[Setup[Any]], list[str]] = lambda setup: []
    # True if engine="auto" should take this engine, provided that there is no obstacle.
    suits: Callable[[Setup[Any]], bool] = lambda setup: True
    reason: str = "it is the only method"  # why it suits, for the log


def build(offers: Sequence[Offer], setup: Setup[Any]) -> Engine[Any, Any]:
    """Build the engine that the options name, or for "auto" the first one that suits."""
    named = {offer.name: offer for offer in offers}
    name = checks.choice(f"{setup.method}'s engine", setup.options.engine, ("auto", *named))
    if name == "auto":
        suitable = [offer for offer in offers if offer.suits(setup)]
        offer = next(each for each in suitable if not each.obstacles(setup))
        reason = offer.reason if offer is suitable[0] else _cannot_honour(suitable[0], setup)
    elif obstacles := named[name].obstacles(setup):
        raise ValueError(
            f"{_cannot_honour(named[name], setup)}. Drop "
            f"{'that' if len(obstacles) == 1 else 'those'}, or pass engine='recursion'."
        )
    else:
        offer, reason = named[name], f"engine={name!r} was given"
    engine = offer.build(setup)
    engine.name, engine.reason = offer.name, engine.reason or reason
    return engine


def log_hand_over(who: str, old: str | None, new: str | None, queries: int, reason: str) -> None:
    """Report a change of algorithm, or the first choice, at level INFO."""
    change = f"starts with {new}" if old is None else f"hands over from {old} to {new}"
    _logger.info("%s %s after %d queries: %s.", who, change, queries, reason)


def _cannot_honour(offer: Offer, setup: Setup[Any]) -> str:
    return f"engine={offer.name!r} cannot honour {' and '.join(offer.obstacles(setup))} as given"
