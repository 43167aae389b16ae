"""CUTEst problems (Gould, Orban and Toint) from S2MPJ (Gratton and Toint), through optiprofiler.

S2MPJ takes milliseconds for a value, so each objective is traced, and checked against it.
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
def load(name: str) -> Problem:
    """The problem at its usual size and start, moved inside its bounds."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    original, module = s2mpj_tools.s2mpj_load(name), s2mpj_tools._import_native_problem(name)
    native, library = getattr(module, name)(), sys.modules[module.CUTEst_problem.__module__]
    patches = {"np": _ObjectArrays(), "to_scalar": lambda value: np.asarray(value).flat[0]}
    if hasattr(native, "H"):
        native.H = native.H.toarray()
    with mock.patch.dict(vars(module), patches), mock.patch.dict(vars(library), patches):
        function = tracing.compiled(tracing.trace(native.fx, original.n))
    low, high = original.xl, original.xu
    start = original.x0.clip(low, high)
    for shift in np.random.default_rng(0).normal(size=(3, original.n)):
        point = (start * (1 + 0.01 * shift) + 0.001 * shift).clip(low, high)
        np.testing.assert_allclose(function(point), original.fun(point), rtol=1e-9)
    bounded = np.isfinite([low, high]).any()
    return Problem(lambda x, _: function(x), start, 0, bounds=(low, high) if bounded else None)
