"""From format 3, where an engine had one flat state, to format 4, where each part has its own."""

from .plain import Plain, renamed, without

_CALIBRATION = "scales", "progress"
_QUASI_NEWTON = "hessian", "metric", "sweep", "progress"
_TURNS = "region", "iterate", "walk", "strategy", "leads", "turn", "turns"
_HINGE = (
    *(*_CALIBRATION, "start", "start_gradient", "count", "probes", "floored_at", "neared_at"),
    *("excess", "earlier", "reach", "calibrated", "memory", "misses"),
)
_LOCAL_SEARCH = (
    *("noise", "relative_variance", "expected", "unsettled", "centre", "loss", "position", "sizes"),
    *("bounds", "low", "high", "age", "queries", "undefined", "converged", "readable"),
)
_PROBING = "survey", "sizes", "outputs", "inputs", "updates"
_GUIDED = "guide", "guided", "next_survey", "obstacle"


def from_format_3(old: Plain) -> Plain:
    """Group the state by algorithm, and give each field the name that the code has for it."""
    new = renamed(old, {"caution": "backoff"})
    for key, names in ("scales", {"looks": "count"}), ("progress", {"promised": "total"}):
        new |= {key: renamed(new[key], names)} if key in new else {}
    engine = new["options"].get("engine")
    if engine == "pools":
        new["options"] = new["options"] | {"engine": "per_tensor"}
    if "survey" in new:
        return _network(new)
    if "sweep" in new:
        return _sweeps(new, engine)
    if "start_gradient" in new:
        return _hinge(new)
    if "pools" in new:
        own = renamed(_only(new, *_CALIBRATION, "pools"), {"pools": "blocks"})
        return _portfolio(without(new, *_CALIBRATION, "pools"), "per_tensor", per_tensor=own)
    if engine == "cmaes":
        own = _only(new, "strategy", "position")
        return _portfolio(without(new, *own), "cmaes", cmaes=own)
    if engine in ("sqp", "gauss_newton"):  # `minimize` has filled that in.
        own = {"ball": _ball(new["ball"])} if "ball" in new else {}
        return _portfolio(without(new, "ball"), engine, **{engine: own})
    return new


def _portfolio(rest: Plain, active: str, **states: Plain) -> Plain:
    return rest | {"active": active, "states": states}


def _sweeps(old: Plain, engine: str | None) -> Plain:
    rest = without(old, *_QUASI_NEWTON, *_TURNS)
    cycle = renamed(old["sweep"], {"sweeps": "count", "scales": "reach"})
    quasi_newton = _only(old, "hessian", "metric", "progress") | {"cycle": cycle}
    if engine == "quasi_newton":
        return _portfolio(rest, engine, quasi_newton=quasi_newton)
    name = "bfgs" if "iterate" in old else "trust_region"
    search = old.get("region") or old.get("iterate")
    if search:
        search = search | {"queries": old.get("turn", 0)}
        if "region" in old and "readable" in search:  # It had only the free elements.
            search["readable"] = old["hessian"]["matrix"]
    local: Plain = {"trust_region": {}, "bfgs": {}} | {name: {"search": search} if search else {}}
    if engine == "trust_region":
        return _portfolio(rest, engine, trust_region=local[engine])
    turn = _only(old, "strategy", "leads", "turns")
    active = name if search else "spsa" if "walk" in old else "quasi_newton"
    if search and "strategy" in turn and (turn.get("leads") or search["converged"]):
        active, turn["search"] = "cmaes", _only(search, *_LOCAL_SEARCH)
    walk = old.get("walk", {"size": 0.0, "updates": 0, "mean_difference": 0.0, "losses": ()})
    spsa = without(walk, "losses") | {"trend": _trend_of(walk["losses"])}
    return _portfolio(rest, active, quasi_newton=quasi_newton, spsa=spsa, cmaes=turn, **local)


def _hinge(old: Plain) -> Plain:
    count = old["count"]
    before, since = _spans(count)
    # At a power of two the test for a stall has been made, and `earlier` overwritten.
    earlier = _window(before * (count.bit_count() != 1), old["earlier"])
    trend = {"count": count, "earlier": earlier, "recent": _window(since, old["excess"])}
    hinge = without(_only(old, *_HINGE), "count", "earlier", "calibrated") | {"trend": trend}
    active = "zosgd" if old["calibrated"] else "hinge"
    return _portfolio(without(old, *_HINGE), active, hinge=hinge, zosgd=_only(old, *_CALIBRATION))


def _ball(old: Plain) -> Plain:
    own, others = old["noise"].sqrt().tolist()
    relative = {"relative_variance": old["relative_noise"]} if old["relative_noise"] else {}
    noises = {"objective_noise": {"noise": own} | relative, "constraint_noise": {"noise": others}}
    return without(old, "noise", "relative_noise") | noises


def _network(old: Plain) -> Plain:
    probing = _only(old, "outputs", "updates") | {
        "layout": renamed(old["survey"], {"readings": "poolings"}),
        "sizes": renamed(old["sizes"], {"bend": "trace", "looks": "measurements"}),
        "inputs": renamed(old["inputs"], {"traces": "squares"}) | {"count": old["updates"]},
    }
    guided = renamed(_only(old, "next_survey", "obstacle"), {"next_survey": "next_try"})
    if "guide" in old:
        guided["guide"] = _guide(old["guide"])
    return without(old, *_PROBING, *_GUIDED, "length", "room") | {
        "method": "LayerHARP",  # The reward trainer had a class of its own.
        "active": "guided" if old.get("guided") else "node_perturbation",
        "guided": guided,
        "probing": probing,
        "rule": {"length": old["length"]} if old.get("length", 1.0) != 1.0 else {},
    }


def _guide(old: Plain) -> Plain:
    names, count = {"reader": "downstream", "placement": "alignment"}, old["updates"]
    before, since = _spans(count)
    sums = (0.0, old["earlier"]) if count.bit_count() == 1 else (old["earlier"], old["recent"])
    earlier, recent = (_window(n, total / max(n, 1)) for n, total in zip((before, since), sums))
    recent["jitter"] = old.get("jitter", 0.0)
    return without(old, "links", "updates", "recent", "earlier", "jitter") | {
        "jacobians": {name: renamed(link, names) for name, link in old["links"].items()},
        "trend": {"count": count, "earlier": earlier if sums[0] else _window(0), "recent": recent},
    }


def _trend_of(losses: tuple[float, ...]) -> Plain:
    def window(part: tuple[float, ...]) -> Plain:
        jitter = sum((a - b) ** 2 for a, b in zip(part, part[1:]))
        return _window(len(part), sum(part) / max(len(part), 1)) | {"jitter": float(jitter)}

    before, since = _spans(len(losses))
    middle = len(losses) - since
    earlier, recent = window(losses[middle - before : middle]), window(losses[middle:])
    return {"count": len(losses), "earlier": earlier, "recent": recent}


def _spans(count: int) -> tuple[int, int]:
    """Return the lengths of a trend's two windows, after so many losses."""
    doubled_at = 1 << (count - 1).bit_length() >> 1 if count else 0
    return (doubled_at + 1) // 2, count - doubled_at


def _window(count: int, mean: float = 0.0) -> Plain:
    mean = mean if count else 0.0
    return {"count": count, "total": count * mean, "jitter": 0.0, "last": mean}


def _only(record: Plain, *keys: str) -> Plain:
    return {key: record[key] for key in keys if key in record}
