import copy

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import torch_zo as zo
from tests.helpers import F64, run, seeds, spend, vector
from torch_zo.directions import Blurred, blurred, noise

SHAPES = [torch.Size(shape) for shape in ((2, 4, 5), (3,), (0, 2))]


def covariance(sigma):
    """From SciPy's filter: that of one 4 × 5 plane twice, and then three plain elements."""
    units = np.eye(20).reshape(20, 4, 5)
    blur = gaussian_filter(units, sigma, mode="constant", radius=3, axes=(1, 2)).reshape(20, 20)
    plane = torch.nn.functional.normalize(torch.from_numpy(blur))
    return torch.block_diag(plane @ plane.T, plane @ plane.T, torch.eye(3))


@pytest.mark.parametrize("longest", [256, 0], ids=["matrix", "shifts"])
def test_the_covariance_is_that_of_a_gaussian_filter(longest, monkeypatch):
    monkeypatch.setattr(blurred, "_LONGEST_MATRIX", longest)
    kind, like, expected = Blurred(0.9), torch.zeros(43, dtype=F64), covariance(0.9)
    torch.testing.assert_close(kind.correlated(torch.eye(43, dtype=F64), SHAPES), expected)
    drawn = kind.draw(noise.Source(0, range(1), range(8000), [40, 3, 0], like, SHAPES))[0]
    assert (drawn.T @ drawn / 8000 - expected).abs().max() < 0.07
    torch.testing.assert_close(kind.smoothed(like + 3, SHAPES), like + 3)


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM, zo.AKW, zo.HARP])
@seeds(3)
def test_a_smooth_image_is_found_twice_as_fast(method, seed):
    side, errors = torch.linspace(0, 3, 20, dtype=F64), []
    target = side.sin().outer(side.cos())
    for directions in ("gaussian", Blurred(2.0)):
        x = vector(torch.zeros(20, 20))
        opt = method([x], directions=directions, seed=seed)
        spend(opt, lambda x=x: (x - target).square().sum(), 600)
        errors.append((x - target).square().sum())
    start = target.square().sum()
    assert errors[1].div(start).log() < 2 * errors[0].div(start).log() < 0


@pytest.mark.parametrize(
    "method, options",
    [
        (zo.SPSA2, {}),
        (zo.KWNewton, {}),
        (zo.AKW, {"inference": "plugin"}),
        (zo.HARP, {"damping": 1}),
    ],
)
def test_methods_that_estimate_a_hessian_refuse_them(method, options):
    with pytest.raises(ValueError, match="needs uncorrelated directions"):
        method([vector(torch.ones(3, 3))], directions="blurred", **options)


def test_a_flat_parameter_is_refused_unless_one_axis_is_blurred():
    with pytest.raises(ValueError, match="shape of its image"):
        zo.ZOSGD([vector(torch.ones(9))], directions="blurred")
    zo.ZOSGD([vector(torch.ones(9))], directions=Blurred(axes=1))


def test_a_run_resumes_exactly_where_rounding_depends_on_the_batch(monkeypatch):
    """A GPU's matrix products round by their size, and several steps are drawn together."""
    along = blurred._along
    monkeypatch.setattr(blurred, "_along", lambda x, *a: along(x, *a) * (1 + 1e-12 * len(x)))
    opt = zo.ZOSGD(
        [torch.ones(20, 30, dtype=F64).requires_grad_()], 1e-3, 1e-2, directions="blurred"
    )

    def after(opt, steps):
        (x,) = opt.param_groups[0]["params"]
        run(opt, lambda: x.square().sum(), steps)
        return x

    for steps in 5, 140:
        after(opt, steps)
        resumed = copy.deepcopy(opt)
        assert torch.equal(after(opt, 6), after(resumed, 6))
