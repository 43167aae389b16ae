"""The values of `engine=` for `HARP` and `SteinNewton`: what each runs, and what "auto" picks."""

from functools import partial
from typing import Any

import torch

from ..core.curvature import check_fits
from ..core.engine import Setup
from ..core.perturb.space import working_dtype
from ..core.selection import Offer
from ..papers.newton.options import FormOptions
from .algorithm import Algorithm
from .bfgs.algorithm import BFGS
from .cmaes.algorithm import CMAESAlone
from .cmaes.turns import CMAESTurn
from .hand_overs import LARGEST_REGION
from .hinge.algorithm import Hinge
from .hinge.sgd import SGD
from .per_tensor import PerTensor
from .portfolio import Portfolio
from .quasi_newton.algorithm import QuasiNewton
from .spsa import SPSA
from .trust_region.algorithm import TrustRegion
from .vectors.algorithm import SQP, GaussNewton

# Chosen: above this many elements, a whole gradient makes a step too long, and CMA-ES's matrix
# too slow.
_LARGEST_BFGS = 256


def _sweeps(setup: Setup[FormOptions]) -> Portfolio:
    """Build the default: a local search on one fixed function, and otherwise quasi-Newton."""
    members = QuasiNewton, SPSA, CMAESTurn, TrustRegion, BFGS
    local, obstacle = "trust_region" if setup.size <= LARGEST_REGION else "bfgs", ""
    if setup.size > _LARGEST_BFGS:
        obstacle = f"BFGS takes at most {_LARGEST_BFGS} elements"
    elif keywords := _against_sampling(setup):
        obstacle = f"{local} cannot honour {' and '.join(keywords)} as given"
    elif not _has_float64(setup):
        obstacle = f"{local} needs float64, which this device lacks"
    if obstacle or local == "bfgs":
        reason = obstacle or "the closure may change between steps"
        return Portfolio(members, setup, "quasi_newton", reason, obstacle)
    return Portfolio(members, setup, "trust_region", "there are few elements")


def _hinge(setup: Setup[FormOptions]) -> Portfolio:
    if _has_floor_and_penalty(setup):
        return Portfolio((Hinge, SGD), setup)
    blurred = "" if setup.directions.white else "blurred directions give no Hessian, and "
    reason = f"{blurred}the hinge method needs both a floor and a penalty"
    return Portfolio((Hinge, SGD), setup, "zosgd", reason)


def _with_matrix(kind: type[Algorithm[Any]], setup: Setup[FormOptions]) -> Portfolio:
    """Build the engine of one algorithm that keeps a d × d matrix and runs alone."""
    engine = Portfolio((kind,), setup)
    check_fits(f"engine={kind.name!r}", setup.size, engine.space, "Use engine='auto'.")
    if kind is not CMAESAlone and not _has_float64(setup):
        raise ValueError(
            f"The algorithm {kind.name!r} needs float64, which this device lacks. Keep the "
            "parameters on the CPU, and move them to the device inside your function."
        )
    return engine


def _has_float64(setup: Setup[FormOptions]) -> bool:
    return working_dtype(setup.params) == torch.float64


def _against_per_tensor(setup: Setup[FormOptions]) -> list[str]:
    matrix = ["hessian"] if setup.options.structure(setup.size) != "diagonal" else []
    return matrix + setup.options.about_the_recursion() + setup.needs_flat


def _against_quasi_newton(setup: Setup[FormOptions]) -> list[str]:
    gain = [] if all(group["auto_lr"] for group in setup.groups) else ["lr"]
    directions = ["directions"] if setup.options.directions else []
    return gain + directions + setup.options.about_the_recursion()


def _against_sampling(setup: Setup[FormOptions]) -> list[str]:
    """List the obstacles to an algorithm that picks its own points and takes no probe options."""
    options = setup.options
    given = {
        "eps": not all(group["auto_eps"] for group in setup.groups),
        "eps_decay": options.eps_decay,
        "samples": options.samples,
        "project": setup.project is not None,
        "hessian": options.hessian not in ("auto", "full"),
    }
    return _against_quasi_newton(setup) + [name for name, value in given.items() if value]


def _against_hinge(setup: Setup[FormOptions]) -> list[str]:
    hessian = [] if setup.options.hessian == "auto" else ["hessian"]
    return hessian + setup.options.about_the_recursion()


def _against_sqp(setup: Setup[FormOptions]) -> list[str]:
    given = {"penalty": setup.penalty is not None, "floor": setup.options.floor is not None}
    return _against_sampling(setup) + [name for name, value in given.items() if value]


def _against_gauss_newton(setup: Setup[FormOptions]) -> list[str]:
    return _against_sqp(setup) + ["maximize"] * setup.groups[0]["maximize"]


def _has_floor_and_penalty(setup: Setup[FormOptions]) -> bool:
    return setup.penalty is not None and setup.options.floor is not None


def _has_long_diagonal(setup: Setup[FormOptions]) -> bool:
    options, size = setup.options, setup.size
    return options.structure(size) == "diagonal" and not options.short_diagonal(size)


def _never(setup: Setup[FormOptions]) -> bool:
    """Stand in for `suits` in an engine that runs only when it is named."""
    return False


# Only HARP offers these two, and "auto" tries them before the others.
FOR_HINGES = (
    Offer(
        "hinge",
        _hinge,
        _against_hinge,
        lambda setup: _has_floor_and_penalty(setup) or not setup.directions.white,
        "a floor and a penalty were given",
    ),
    Offer("zosgd", partial(Portfolio, (SGD,)), _against_hinge, _never),
)
GENERAL = (
    Offer(
        "per_tensor",
        partial(Portfolio, (PerTensor,)),
        _against_per_tensor,
        _has_long_diagonal,
        "there are too many elements to probe each",
    ),
    Offer("sweeps", _sweeps, _against_quasi_newton, lambda setup: not _has_long_diagonal(setup)),
    Offer("quasi_newton", partial(Portfolio, (QuasiNewton,)), _against_quasi_newton, _never),
    Offer("trust_region", partial(_with_matrix, TrustRegion), _against_sampling, _never),
    Offer("bfgs", partial(_with_matrix, BFGS), _against_sampling, _never),
    Offer("cmaes", partial(_with_matrix, CMAESAlone), _against_sampling, _never),
    Offer("spsa", partial(Portfolio, (SPSA,)), _against_sampling, _never),
    Offer("sqp", partial(_with_matrix, SQP), _against_sqp, _never),
    Offer("gauss_newton", partial(_with_matrix, GaussNewton), _against_gauss_newton, _never),
)
