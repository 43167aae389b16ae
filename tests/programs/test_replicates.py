"""The experiments' many AKW runs at once, beside `zo.AKW` one at a time."""

import numpy as np
import pytest
import torch

import torch_zo as zo
from experiments import akw_tables
from experiments.akw_replicates import Replicates
from experiments.regressions import Stream
from tests.helpers import vector

pytestmark = pytest.mark.filterwarnings("ignore:The run")


@pytest.mark.parametrize(
    "model, directions, samples",
    [("linear", "I", 1), ("logistic", "I, WOR", 2), ("logistic", "S", 3), ("logistic", "G", 1)],
)
def test_replicates_keep_in_lockstep_with_the_optimizer(model, directions, samples):
    row = akw_tables.Row(model, 3, 0.2, directions, samples, ())
    settings = akw_tables.settings(row, 60)._replace(eps=1e-3)
    together = Replicates([Stream(model, 3, 0.2, seed) for seed in range(2)], settings)
    together.run(60)
    for seed in range(2):
        stream, theta = Stream(model, 3, 0.2, seed), vector(torch.zeros(3))
        view = theta.detach().numpy()
        opt = zo.AKW([theta], inference="plugin", seed=seed, **settings._asdict())
        for count in (settings.burn_in, 60):
            for x, y in zip(*stream.take(count)):
                opt.step(lambda x=x, y=y, loss=stream.model.loss, at=view: loss(x @ at, y))
        np.testing.assert_allclose(together.theta[seed], view, atol=1e-8)
        np.testing.assert_allclose(together.average[seed], opt.average()[0], atol=1e-8)
        for method, halves in zip(("plugin", "random_scaling"), together.half_lengths()):
            low, high = opt.confidence_interval(method=method)
            np.testing.assert_allclose(2 * halves[seed], high - low, rtol=2e-3)
