"""The MNIST classifier's cache, and the full data set's download."""

import pytest
import torch

from tests.helpers import same_bits
from torch_zo.attacks import mnist


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Trains for two steps in place of hundreds, and notes each time that it does."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(mnist, "_training_steps", lambda count: fits.append(count) or 2)
    digits, fits = mnist.Digits(torch.rand(9, 1, 28, 28) - 0.5, torch.arange(9)), []
    return lambda: (list(mnist.classifier(digits).parameters()), len(fits))


def test_the_bundled_digits_are_scaled_and_split(digits):
    train, test = digits
    assert (len(train.images), len(test.images)) == (4000, 1000)
    assert torch.cat([train.labels, test.labels]).bincount().tolist() == [500] * 10
    assert train.images.aminmax() == (-0.5, 0.5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_trains_once_in_any_grad_mode_and_again_if_the_cache_is_damaged(train, mode, tmp_path):
    with mode():
        first, _ = train()
    cached, fits = train()
    assert same_bits(first, cached) and fits == 1
    (path,) = tmp_path.glob("cache/torch_zo/*")
    path.write_bytes(path.read_bytes()[:-100])
    retrained, fits = train()
    assert same_bits(first, retrained) and fits == 2


def test_a_cache_that_cannot_be_written_costs_only_a_warning(train, tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.warns(RuntimeWarning, match="could not be cached.*XDG_CACHE_HOME"):
        assert train()[1] == 1


@pytest.mark.parametrize("damaged", [False, True])
def test_missing_or_damaged_mnist_is_explained(tmp_path, monkeypatch, damaged):
    from torchvision.datasets import MNIST

    monkeypatch.setattr(MNIST, "mirrors", [])
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    for name, _ in MNIST.resources if damaged else ():
        (tmp_path / "MNIST/raw" / name.removesuffix(".gz")).write_bytes(b"cut short")
    with pytest.raises(OSError, match="missing or damaged.*drop --data"):
        mnist.load(tmp_path)
