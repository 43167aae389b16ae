import pytest
import torch

from torch_zo import directions
from torch_zo.directions import noise

CPU = torch.device("cpu")
KINDS = [
    directions.Rademacher(),
    directions.Gaussian(),
    directions.Sphere(),
    directions.Uniform(1.0),
    directions.AsymmetricBernoulli(0.7),
    directions.Coordinate(),
    directions.Coordinate(replace=False),
    directions.Coordinate([0.1, 0.1, 0.1, 0.2, 0.2, 0.3]),
    directions.Basis(torch.linalg.qr(torch.arange(36.0).view(6, 6).sin() + torch.eye(6)).Q),
]


def draw(kind, steps=40000, seed=0):
    like = torch.zeros(6, dtype=torch.float64)
    return kind.draw(noise.Source(seed, range(steps), range(2), [3, 3], like))


def test_the_hash_is_splitmix64():
    # The first outputs of the reference generator from the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [noise.fold(1234567, i) % 2**64 for i in range(3)] == expected
    assert noise.fold_range(1234567, 0, 3, CPU).tolist() == list(map(noise.signed, expected))


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_white_across_tensors_samples_steps_and_seeds(kind):
    v, other = (draw(kind, seed=seed) / kind.variance**0.5 for seed in (0, 1))
    joint = torch.cat([v[:-1, 0], v[:-1, 1], v[1:, 0], other[:-1, 0]], 1)
    assert joint.mean(0).abs().max() < 0.03
    assert (joint.T @ joint / len(joint) - torch.eye(24)).abs().max() < 0.06


@pytest.mark.parametrize("kind", KINDS[:2], ids=lambda kind: kind.name)
def test_long_streams_have_no_autocorrelation_and_any_slice_can_be_made_alone(kind):
    stream = noise.values(5, 0, 200_000, kind.table(), CPU)
    for lag in (1, 2, 4, 8, 63, 64, 65, 4096):
        assert (stream[lag:] * stream[:-lag]).mean().abs() < 0.01
    assert torch.equal(noise.values(5, 1001, 77, kind.table(), CPU), stream[1001:1078])


@pytest.mark.parametrize("kind", KINDS[1:5], ids=lambda kind: kind.name)
def test_hessian_weights_are_unbiased(kind):
    hessian = torch.arange(36.0).view(6, 6).cos().double()
    hessian = hessian + hessian.T
    v = draw(kind, 200_000).flatten(0, 1)
    q, (outer, squares, identity) = (v @ hessian * v).sum(1), kind.hessian_weights(6)
    mean = outer * v.T * q @ v + torch.diag(squares * q @ v.square() + identity * q.sum())
    assert (mean / len(v) - hessian).abs().max() < 0.1


def test_sampling_without_replacement_never_repeats():
    picked = draw(directions.Coordinate(replace=False), 500).abs().argmax(-1)
    assert (picked[:, 0] != picked[:, 1]).all()
    assert (draw(directions.Coordinate(signed=False), 50) >= 0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: directions.Coordinate([0.5, 0.6]),
        lambda: directions.Coordinate([0.5, 0.5], replace=False),
        lambda: directions.Coordinate([0.5, 0.5]).check(3, 1),
        lambda: directions.Coordinate(replace=False).check(3, 4),
        lambda: directions.Basis(torch.ones(2, 2)),
        lambda: directions.Uniform(0),
        lambda: directions.Rademacher().hessian_weights(3),
    ],
)
def test_impossible_distributions_are_refused(make):
    with pytest.raises(ValueError):
        make()
