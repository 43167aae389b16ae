"""The running average of a classifier's weights."""

import pytest
import torch
from torch import nn

from torch_zo.finetuning import averaging


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_average_has_the_published_weights(dtype):
    samples, average = (1 + 0.01 * torch.randn(300, 6)).to(dtype), {}
    for count, sample in enumerate(samples, 1):
        averaging.add_sample(average, {"w": sample}, count)
    n = torch.arange(1.0, 301, dtype=torch.float64)
    shares = n * (n + 1) * (n + 2)
    torch.testing.assert_close(average["w"], (shares @ samples.double() / shares.sum()).float())


def test_a_weight_that_is_tuned_late_starts_from_its_own_value():
    average, weight = {}, torch.ones(2)
    averaging.add_sample(average, {"w": weight}, 40)
    weight += 1
    assert average["w"].tolist() == [1, 1]


def test_other_weights_hold_wherever_they_are_read_and_only_meanwhile():
    model = nn.Sequential(nn.Embedding(1, 1), nn.Linear(1, 1))
    own = model[1].weight = model[0].weight
    nn.init.ones_(own)

    def measure():
        assert own.item() == 1  # An interrupt at any moment saves the run's own weights.
        return model[0].weight.item() + model[1].weight.item()

    assert averaging.measured_with({"0.weight": torch.full((1, 1), 3.0)}, model, measure) == 6
    assert measure() == 2 and model[0].weight is model[1].weight is own
