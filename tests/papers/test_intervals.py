import warnings

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, rotated, run, seeds, tensors_in, vector
from torch_zo.directions import Basis, Coordinate
from torch_zo.papers.kiefer_wolfowitz import plugin, random_scaling

pytestmark = pytest.mark.filterwarnings("ignore:The run is too short")
HESSIAN, GRAM = rotated([1, 2, 3]), rotated([0.5, 1, 4], seed=1)
ROOT, EYE = torch.linalg.cholesky(GRAM), torch.eye(3, dtype=F64)
TURN = torch.linalg.eigh(rotated([1, 2, 3], seed=2))[1]


def stream(opt, x, steps, centre=0.0):
    """A quadratic whose gradient noise has covariance GRAM. Returns the iterates."""
    iterates, half = [], HESSIAN.to(x) / 2
    for push in (torch.randn(steps, 3, dtype=F64) @ ROOT.T).to(x.dtype):

        def losses(points, push=push):
            offsets = points - centre
            return torch.linalg.vecdot(offsets, torch.addmm(push, offsets, half))

        opt.step(zo.Batched(losses))
        iterates.append(x.detach().clone())
    return torch.stack(iterates)


def test_quantiles_match_abadir_and_paruolos_table():
    found = [random_scaling.critical_value(level) for level in (0.8, 0.9, 0.95, 0.98)]
    assert found == pytest.approx([3.875, 5.323, 6.747, 8.613], abs=1e-3)
    assert plugin.critical_value(0.95) == pytest.approx(1.959964)


@pytest.mark.parametrize("matrix_up_to", [128, 0])
def test_random_scaling_is_equation_20(matrix_up_to, monkeypatch):
    monkeypatch.setattr(random_scaling, "MATRIX_UP_TO", matrix_up_to)
    x, w = vector([1, 0, 0]), torch.tensor([1.0, -2.0, 0.5], dtype=F64)
    opt = zo.AKW([x], 0.1, 0.01, inference="random_scaling", burn_in=50, projections=w)
    iterates = stream(opt, x, 250)[50:]
    counts = torch.arange(1, 201, dtype=F64)[:, None]
    means = iterates.cumsum(0) / counts
    scaled = counts * (means - means[-1]) / 200
    for argument, rows in ((None, EYE), (w, w)):
        half = 6.747 * ((scaled @ rows).square().sum(0) / 200).sqrt()
        expected = means[-1] @ rows - half, means[-1] @ rows + half
        torch.testing.assert_close(opt.confidence_interval(argument), expected, atol=1e-4, rtol=0)
    assert opt.queries == 500 and opt.observations == 200


def test_random_scaling_keeps_linear_memory():
    x = vector(torch.zeros(500))
    opt = zo.AKW([x], 0.01, 0.01, inference="random_scaling")
    run(opt, lambda: (x - 1).square().sum(), 3)
    assert max(t.numel() for t in tensors_in(dict(opt.state))) == 500
    with pytest.raises(ValueError, match="projections=w"):
        opt.confidence_interval(torch.ones(500))


def test_the_sums_stay_accurate_after_a_million_steps_far_from_the_origin():
    count, start = 10**6, 10**6 - 2000
    counts = torch.arange(1, count + 1, dtype=F64)
    means = torch.randn(count, dtype=F64).cumsum(0) / counts
    weights = counts[:start] ** 2
    centre = weights @ means[:start] / weights.sum()
    scatter = weights @ (means[:start] - centre) ** 2
    sums = random_scaling.Sums(centre[None] + 1e6, scatter[None])
    for n in range(start, count):
        sums = random_scaling.extend(sums, means[n : n + 1] + 1e6, n + 1)
    expected = (counts * (means - means[-1])).square().sum() / count**2
    found = random_scaling.scale(sums, means[-1:] + 1e6, count)
    assert found.item() == pytest.approx(expected.item(), rel=1e-4)


SPHERE = 0.6 * (2 * GRAM + GRAM.trace() * EYE)
CHANCES = torch.tensor([0.2, 0.3, 0.5], dtype=F64)


@pytest.mark.parametrize(
    "directions, samples, gram",
    [  # Proposition 3.5, and Theorems 3.7 and 3.8.
        ("gaussian", 1, SPHERE / 0.6),
        ("sphere", 1, SPHERE),
        ("coordinate", 1, 3 * GRAM.diag().diag()),
        (Basis(TURN), 1, 3 * TURN * (TURN.T @ GRAM @ TURN).diag() @ TURN.T),
        (Coordinate(CHANCES), 1, (GRAM.diag() / CHANCES).diag()),
        ("sphere", 3, SPHERE / 3 + 2 * GRAM / 3),
        (Coordinate(replace=False), 3, GRAM),
    ],
    ids=["G", "S", "I", "U", "P", "m=3", "WOR"],
)
@pytest.mark.sampled
def test_the_plug_in_covariance_is_the_papers(directions, samples, gram):
    x = vector(torch.zeros(3))
    opt = zo.AKW(
        [x], 0.0, 0.01, inference="plugin", directions=directions, samples=samples, hessian_block=2
    )
    stream(opt, x, 3000)
    expected = torch.linalg.inv(HESSIAN) @ gram @ torch.linalg.inv(HESSIAN)
    assert (opt.covariance() - expected).norm() < 0.2 * expected.norm()
    low, high = opt.confidence_interval([1, 1, 0], level=0.9)
    assert high - low == pytest.approx(
        2 * 1.644854 * (opt.covariance()[:2, :2].sum() / 3000) ** 0.5
    )


def test_the_eigenvalue_floor():
    inverse = plugin.clipped_inverse(rotated([-1, 0.1, 4]), 0.5)
    torch.testing.assert_close(inverse, rotated([2, 2, 0.25]))


@pytest.mark.parametrize("method", [zo.AKW, zo.KWNewton])
@pytest.mark.slow
def test_default_intervals_cover_from_a_far_start_in_float32(method):
    covered, lengths = {"plugin": [], "random_scaling": []}, []
    for _ in range(8):
        x = vector(torch.zeros(3), torch.float32)
        opt = method([x], inference="plugin")
        stream(opt, x, 1500, centre=50.0)
        for name, hits in covered.items():
            low, high = opt.confidence_interval(method=name)
            hits += ((low < 50) & (high > 50)).tolist()
            lengths.append((high - low).max())
    assert all(sum(hits) >= 20 for hits in covered.values()) and torch.stack(lengths).median() < 0.4


def test_the_summary_and_the_warning():
    layer = torch.nn.Linear(2, 1)
    opt = zo.AKW(layer.named_parameters(), inference="random_scaling")
    with pytest.raises(RuntimeError, match="more steps"):
        opt.confidence_interval()
    run(opt, lambda: (layer(torch.randn(2)) - 1).square(), 20)
    with pytest.warns(RuntimeWarning, match="too short"):
        rows = opt.summary(0.9).splitlines()
    assert rows[0].startswith("90% random scaling") and rows[3].startswith("weight[0, 1]")
    assert float(rows[4].split()[1]) == pytest.approx(opt.average()[1].item(), rel=1e-5)
    x = vector([0.0])
    opt = zo.AKW([x], inference="random_scaling")
    run(opt, lambda: (x - torch.randn(())).square(), 2500)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        opt.confidence_interval()


def test_intervals_that_were_not_asked_for_are_refused():
    with pytest.raises(RuntimeError, match="inference='random_scaling'"):
        zo.AKW([vector([0.0])]).confidence_interval()
    with pytest.raises(RuntimeError, match="inference='plugin'"):
        zo.AKW([vector([0.0])], inference="random_scaling").covariance()
    with pytest.raises(ValueError, match="level"):
        zo.AKW([vector([0.0])], inference="plugin").confidence_interval(level=95)


@seeds(3)
@pytest.mark.parametrize("method", [zo.AKW, zo.KWNewton])
def test_single_observations_in_many_dimensions_do_not_diverge(method, seed):
    torch.manual_seed(seed)
    x = vector(torch.ones(60))
    opt = method([x], samples=1, seed=seed)
    for row in torch.randn(600, 60, dtype=F64):
        opt.step(lambda row=row: (row @ x).square())
    assert x.square().mean() < 1
