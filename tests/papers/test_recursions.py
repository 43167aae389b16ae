"""Each paper's recursion, written out densely, runs beside ours on the same directions."""

import itertools

import pytest
import torch

import torch_zo as zo
from tests import helpers
from tests.helpers import F64, probes_of, rotated, vector
from torch_zo.directions import noise

D, SEED, STEPS = 4, 7, 12
MATRIX, EYE = rotated([0.5, 1, 2, 4]), torch.eye(D, dtype=F64)
START = torch.tensor([0.3, -0.2, 0.1, 0.2], dtype=F64)
PAPER = {"recursion": "paper", "lr": 0.05, "eps": 0.3, "lr_offset": 2, "seed": SEED, "damping": 0.5}


def f(x):
    return 0.5 * x @ MATRIX @ x + 0.1 * x.sin().sum()


def drawn(kind, k, count, first=0):
    return helpers.drawn(kind, SEED, k, count, [D], first)


def power(matrix, exponent):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def positive(hessian, name="sqrt"):
    if name == "sqrt":
        return power(hessian @ hessian + 0.5 * EYE, 0.5)
    return hessian + (0.5 - torch.linalg.eigvalsh(hessian).min().clamp(max=0)) * EYE


def gains(k):
    return 0.05 / (k + 3) ** 0.602, 0.3 / (k + 1) ** 0.101


def slope(form, x, v, c):
    forms = {"single": f(x + c * v), "forward": f(x + c * v) - f(x)}
    return forms.get(form, (f(x + c * v) - f(x - c * v)) / 2) / c


def second_difference(form, x, v, c):
    plus, minus = f(x + c * v), f(x - c * v)
    forms = {"single": plus, "forward": plus - f(x), "mirrored": (plus + minus) / 2}
    return forms.get(form, (plus + minus) / 2 - f(x)) / c**2


def mixed(x, v, w, c, tilde):
    up, down = x + c * v, x - c * v
    return (f(up + tilde * w) - f(up) - f(down + tilde * w) + f(down)) / (2 * c * tilde)


def follow(method, options, reference, hessians=True):
    x = vector(START)
    opt = method([x], **options)
    for theta, hessian in itertools.islice(reference, STEPS):
        opt.step(lambda: f(x))
        torch.testing.assert_close(x.detach(), theta, atol=1e-8, rtol=1e-7)
        if hessians:
            torch.testing.assert_close(opt.hessian().to_dense(), hessian, atol=1e-7, rtol=1e-6)
    return opt


def zhu(sample, shaped=False, mapping="sqrt", diagonal=False, precondition=True, warm=0):
    """Recursion 10 of the Stein paper, and recursions 2 and 6 of HARP."""
    x, mean = START, EYE
    for k in itertools.count():
        a, c = gains(k)
        sigma = EYE if k < warm or not k else positive(mean, mapping)
        gradients, hessians = zip(*sample(x, k, c, sigma if shaped else EYE))
        gradient, estimate = sum(gradients) / len(gradients), sum(hessians) / len(hessians)
        x = x - a * (torch.linalg.solve(sigma, gradient) if precondition else gradient)
        mean = mean - (mean - (estimate.diag().diag() if diagonal else estimate)) / (k + 2)
        yield x, mean


def one_direction(difference, form):
    def sample(x, k, c, sigma):
        for v in drawn("gaussian", k, 2) @ power(sigma, -0.5):
            m = sigma @ v
            yield (
                slope(difference, x, v, c) * m,
                second_difference(form, x, v, c) * (m.outer(m) - sigma),
            )

    return sample


def two_directions(x, k, c, sigma):
    root = power(sigma, -0.5)
    for v, w in zip(
        drawn("rademacher", k, 2) @ root, drawn("rademacher", k, 2, noise.SECOND) @ root
    ):
        product = (sigma @ w).outer(sigma @ v)
        yield (
            slope("central", x, v, c) * sigma @ v,
            mixed(x, v, w, c, 1.5 * c) * (product + product.T) / 2,
        )


FORMS = [
    ("single", "single"),
    ("forward", "forward"),
    ("central", "mirrored"),
    ("central", "central"),
]


@pytest.mark.parametrize("difference, form", FORMS)
@pytest.mark.parametrize("mapping", ["sqrt", "shift"])
@pytest.mark.parametrize("structure", ["full", "diagonal"])
@pytest.mark.parametrize(
    "method, update", [(zo.SteinNewton, None), (zo.HARP, None), (zo.HARP, "preconditioned")]
)
def test_one_direction_forms(method, update, structure, mapping, difference, form):
    options = {"difference": difference, "hessian_form": form, "positive": mapping, "samples": 2}
    options |= {"hessian": structure, **({"update": update} if update else {})}
    shaped = method is zo.HARP
    reference = zhu(
        one_direction(difference, form),
        shaped,
        mapping,
        structure == "diagonal",
        bool(update) or not shaped,
    )
    follow(method, PAPER | options, reference)


@pytest.mark.parametrize("method", [zo.SPSA2, zo.HARP])
def test_two_direction_forms_and_the_warm_start(method):
    options = {"directions": "rademacher", "samples": 2, "eps_ratio": 1.5, "warm_start": 3}
    shaped = method is zo.HARP
    opt = follow(
        method, PAPER | options, zhu(two_directions, shaped, precondition=not shaped, warm=3)
    )
    assert opt.queries == 8 * STEPS


def test_full_rank_low_rank_keeps_the_papers_estimate():
    reference = zhu(one_direction("central", "central"), precondition=False, warm=STEPS)
    follow(
        zo.SteinNewton, PAPER | {"hessian": "lowrank", "samples": 2, "warm_start": STEPS}, reference
    )


def order_two(x, v, c):
    losses = torch.stack([f(x + step * c * v) for step in range(5)])
    first, second = torch.tensor([[-6.0, 8, -2, 0, 0], [9, -24, 22, -8, 1]], dtype=F64) / 4
    return first @ losses / c * v, second @ losses / c**2 * (v.outer(v) - EYE) / 2


def test_generalized_newton():
    def reference():
        x, mean = START, EYE
        for k in itertools.count():
            a, c = gains(k)
            gradient, estimate = order_two(x, drawn("gaussian", k, 1)[0], c)
            mean = mean + 0.9 / (k + 11) ** 0.56 * (estimate - mean)
            x = (x - a * torch.linalg.solve(positive(mean), gradient)).clamp(-0.19, 0.28)
            yield x, mean

    options = {"hessian_weight": (0.9, 10, 0.56), "bounds": (-0.19, 0.28)}
    assert follow(zo.GeneralizedNewton, PAPER | options, reference()).queries == 5 * STEPS


def test_cubic_newton_with_separate_batches():
    x = vector(START)
    opt = zo.CubicNewton(
        [x], 1.0, 0.1, alpha=6.0, samples=5, hessian_samples=3, recursion="paper", seed=SEED
    )
    for k in range(4):
        start = x.detach().clone()
        gradients, hessians = zip(*(order_two(start, v, 0.1) for v in drawn("gaussian", k, 5)))
        opt.step(lambda: f(x))
        step = x.detach() - start
        shifted = sum(hessians[:3]) / 3 + 3 * step.norm() * EYE
        torch.testing.assert_close(shifted @ step, -sum(gradients) / 5)
    assert opt.queries == 4 * (1 + 3 * 4 + 2 * 2)


@pytest.mark.parametrize("difference", ["central", "forward"])
@pytest.mark.parametrize("kind", ["rademacher", "sphere", zo.directions.Uniform(1.0)])
def test_zosgd_is_torch_sgd_on_the_estimate(difference, kind):
    options = {"lr": 0.02, "momentum": 0.8, "weight_decay": 0.1}

    def reference():
        x, variance = vector(START), getattr(kind, "variance", 1.0)
        sgd = torch.optim.SGD([x], **options)
        for k in itertools.count():
            x.grad = (
                sum(slope(difference, x.detach(), v, 0.1) * v for v in drawn(kind, k, 3))
                / 3
                / variance
            )
            sgd.step()
            yield x.detach(), None

    own = {"eps": 0.1, "samples": 3, "difference": difference, "directions": kind, "seed": SEED}
    follow(zo.ZOSGD, options | own, reference(), hessians=False)


def test_zoadamm():
    def reference():
        x, m, v, peak = START, 0, 0, torch.zeros(D, dtype=F64)
        for k in itertools.count():
            (u,) = drawn("gaussian", k, 1)
            g = slope("central", x, u, 0.1) * u
            m, v = 0.9 * m + 0.1 * g, 0.99 * v + 0.01 * g * g
            peak = peak.maximum(v)
            x = x - 0.01 * m / peak.sqrt()
            yield x, None

    follow(zo.ZOAdaMM, {"lr": 0.01, "eps": 0.1, "seed": SEED}, reference(), hessians=False)


def test_akw():
    kind, iterates = zo.directions.Coordinate(signed=False), []

    def reference():
        x = START
        for n in itertools.count(1):
            (v,) = drawn(kind, n - 1, 1)
            x = x - 0.05 * n**-0.501 * slope("forward", x, v, 0.1 * n**-0.501) * v
            iterates.append(x)
            yield x, None

    opt = follow(
        zo.AKW, {"lr": 0.05, "eps": 0.1, "directions": kind, "seed": SEED}, reference(), False
    )
    torch.testing.assert_close(opt.average()[0], torch.stack(iterates).mean(0))
    assert opt.queries == 2 * STEPS


def test_kw_newton():
    x = vector(START)
    opt = zo.KWNewton([x], 1.0, 0.1, eigenvalue_floor=0.8, eigenvalue_ceiling=3.0, hessian_block=D)
    for n in range(1, 6):
        start, probe = probes_of(opt, x, lambda x: 0.5 * x @ MATRIX @ x)[:2]
        h = 0.1 * n**-0.501
        gradient = (probe @ MATRIX @ probe - start @ MATRIX @ start) / 2 * (probe - start) / h**2
        torch.testing.assert_close(
            x.detach(), start - torch.linalg.solve(rotated([0.8, 1, 2, 3]), gradient) / n
        )


def test_an_initial_hessian_warm_gains_and_decaying_damping():
    start = rotated([3, 4, 5, 6], seed=2)

    def reference():
        x, mean, sigma = START, start, positive(start)
        for k in range(3):
            (v,) = drawn("gaussian", k, 1)
            x = x - 0.1 / (k + 6) * slope("central", x, v, 0.7 / (k + 1) ** 0.2) * v
            yield x, mean
        for k in itertools.count():
            (a, c), (v,) = gains(k), drawn("gaussian", k + 3, 1)
            mean = mean + (second_difference("central", x, v, c) * (v.outer(v) - EYE) - mean) / (
                k + 2
            )
            x = x - a * torch.linalg.solve(sigma, slope("central", x, v, c) * v)
            sigma = power(mean @ mean + 0.5 / (k + 1) ** 0.7 * EYE, 0.5)
            yield x, mean

    warm = {"lr": 0.1, "lr_offset": 5, "lr_decay": 1, "eps": 0.7, "eps_decay": 0.2}
    options = {"initial_hessian": start, "damping_decay": 0.7, "warm_start": 3, "warm_gains": warm}
    assert follow(zo.SteinNewton, PAPER | options, reference()).queries == 3 * STEPS - 3


def test_cubic_newton_follows_a_sequence_of_alphas():
    x = vector(START)
    opt = zo.CubicNewton([x], 1.0, 0.1, alpha=[2, 9, 5], samples=1, recursion="paper", seed=SEED)
    for k, alpha in enumerate([2, 9, 5, 5]):
        start = x.detach().clone()
        gradient = order_two(start, drawn("gaussian", k, 1)[0], 0.1)[0]
        opt.step(lambda: f(x))
        step = x.detach() - start
        torch.testing.assert_close(opt.hessian() @ step + alpha / 2 * step.norm() * step, -gradient)


def test_the_random_direction_hessian_is_equation_48():
    x, samples = vector(START), []
    opt = zo.KWNewton([x], 0.0, 0.1, hessian_samples=2, eps_decay=0.0, seed=SEED)
    for k in range(3):
        for u, v in zip(*(0.1 * drawn("rademacher", k, 4, noise.SECOND)).chunk(2)):
            bent = f(START + u + v) - f(START + u) - f(START + v) + f(START)
            samples.append(bent * (u.outer(v) + v.outer(u)) / 2 / 0.1**4)
        opt.step(lambda: f(x))
        torch.testing.assert_close(opt.hessian().to_dense(), sum(samples) / len(samples))
    assert opt.queries == 3 * (2 + 3 * 2)
