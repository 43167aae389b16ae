"""CUTEst problems (Gould, Orban and Toint) from S2MPJ (Gratton and Toint), through optiprofiler.

S2MPJ takes milliseconds for a value, so each function is traced, and checked against it.
"""

import sys
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from . import tracing
from .problems import Array, Problem

# Unconstrained or bounded, with 2 to 20 variables: for each first four letters, the first name
# that can be traced and is quick. NIST's regressions are left to their own suite.
_LISTED = """
AIRCRFTB ARGTRIGLS ARWHEAD BARD BDQRTIC BEALE BIGGS3 BOX2 BOX3 BRANIN BRATU1D BRKMCC BROWNAL
BROYDN3DLS BRYBND CAMEL6 CHENHARK CHNROSNB CLIFF CLPLATEA CLUSTERLS COOLHANSLS COSINE CUBE
CURLY10 CYCLIC3LS DANIWOODLS DEGDIAG DEGTRID2 DENSCHNA DEVGLA1 DGOSPEC DIAGIQB DIXMAANA1 DIXON3DQ
DQRTIC EDENSCH EG2 EGGCRATEB EIGENALS ELATVIDUB ENGVAL1 ERRINROS EXP2B EXPFIT EXPLIN2 EXPQUAD
EXTROSNB FLETBV3M FREUROTH GENHUMPS GENROSEB GROWTHLS GULF HARKERP2 HART6 HATFLDA HEART6LS
HILBERTA HIMMELBB HS1 HS25 HS2 HS38 HS3MOD HS3 HS45 HS4 HS5 HUMPS INDEFM INTEQNELS JENSMP JUDGEB
KOEBHELB KOWOSB KSSLS LEVYMONT10 LIARWHD LINVERSE LOGROS LSC1LS LSC2LS MANCINO MARATOSB MDHOLE
MEXHAT MEYER3 MODBEALE MOREBV n10FOLDTRLS NCVXBQP1 NONDIA OSBORNEA OSCIGRAD OSLBQP PALMER1A
PENALTY1 PENTDI PFIT1LS POWELLBSLS PRICE3B QINGB QUARTC QUDLIN ROSENBR S308 S368 SBRYBND SCOND1LS
SCOSINE SCURLY10 SENSORS SIM2BQP SIMBQP SINEALI SISSER2 SPARSINE SSBRYBND SSCOSINE SSI STREG
STRTCHDV TQUARTIC TRIDIA TRIGON1B VARDIM VAREIGVL VIBRBEAM WATSON WAYSEA1B WEEDS YFIT ZANGWIL2
"""
NAMES = _LISTED.split()


class _ObjectArrays:
    """NumPy, but with work arrays that can hold traced numbers."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def zeros(self, shape: Any) -> Array:
        return np.zeros(shape).astype(object)


@cache
def load(name: str, *arguments: int) -> Problem:
    """The problem from its usual start, moved inside its bounds. `arguments` set its size."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    module = s2mpj_tools._import_native_problem(name)
    native = getattr(module, name)(*arguments)
    low, high = _sides(native.xlower, native.xupper)
    start = native.x0.ravel().clip(low, high)
    function = _traced(module, native, native.fx, start, (low, high))
    bounds = (low, high) if np.isfinite([low, high]).any() else None
    problem = Problem(lambda x, _: function(x), start, 0, bounds=bounds)
    if native.m:
        values = _traced(module, native, lambda x: list(native.cx(x).flat), start, (low, high))
        problem.constraints = values, *_sides(native.clower, native.cupper)
    return problem


def _sides(low: Array, high: Array) -> tuple[Array, Array]:
    """CUTEst writes 1e20 for no limit."""
    return np.where(low <= -1e20, -np.inf, low).ravel(), np.where(
        high >= 1e20, np.inf, high
    ).ravel()


def _traced(module: Any, native: Any, original: Any, start: Array, box: Any) -> Any:
    shifts = np.random.default_rng(0).normal(size=(3, len(start)))
    points = (start * (1 + 0.01 * shifts) + 0.001 * shifts).clip(*box)
    expected = [np.squeeze(original(point)) for point in points]
    library = sys.modules[module.CUTEst_problem.__module__]
    patches = {"np": _ObjectArrays(), "to_scalar": lambda value: np.asarray(value).flat[0]}
    dense = {"H": native.H.toarray()} if hasattr(native, "H") else {}
    with (
        mock.patch.dict(vars(module), patches),
        mock.patch.dict(vars(library), patches),
        mock.patch.dict(vars(native), dense),
        mock.patch.dict(sys.modules, numpy=patches["np"]),  # Some functions import it themselves.
    ):
        function = tracing.compiled(tracing.trace(original, len(start)))
    found = [np.squeeze(function(point)) for point in points]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    return function
