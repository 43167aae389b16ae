"""A guided step on large batches and long prompts."""

from collections import Counter

import pytest
import torch
import transformers as hf
from torch.utils._python_dispatch import TorchDispatchMode

import torch_zo as zo
from tests.helpers import F64
from tests.networks.guided.conftest import assert_follows_autograd
from tests.networks.guided.test_gradients import Stream
from torch_zo.networks import chunks, network


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += not func.is_view
        return func(*args, **(kwargs or {}))


def test_calls_and_waits_do_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr(chunks, "_ON_CPU", 16)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config, found = hf.LlamaConfig(vocab_size=64, num_hidden_layers=2, **sizes), []
    for rows in 8, 64:
        torch.manual_seed(0)
        model, tokens = hf.LlamaForCausalLM(config).eval(), torch.randint(64, (rows, 17))
        opt = zo.LayerHARP(model)

        def closure(tokens=tokens, model=model):
            return zo.cross_entropy(model(tokens).logits[:, :-1], tokens[:, 1:])

        opt.step(lambda tokens=tokens: closure(tokens[:8]))
        with Calls() as calls:
            opt.step(closure), opt.step(closure)  # The second probes attention.
        found.append(calls.counts)
    small, large = found
    assert large.total() <= 1.02 * small.total()
    for wait in "_local_scalar_dense.default", "nonzero.default":
        assert 0 < large[wait] <= small[wait]


def test_every_labelled_position_counts_however_long_the_prompt(undamped, monkeypatch):
    monkeypatch.setattr(network.Network, "positions", lambda self, features: 20)
    model, x, y = Stream(), torch.randn(12, 200, 3, dtype=F64), torch.randint(16, (12, 200))
    y[:, :-5] = -100

    def closure():
        parts = zip(x.split(5), y.split(5))
        return torch.cat([zo.cross_entropy(model.logits(a), b) for a, b in parts])

    assert_follows_autograd(model, closure)


@pytest.mark.parametrize(("labelled", "passes"), [(slice(-5, None), 1), (slice(-21, -16), 2)])
def test_labels_at_the_ends_of_long_rows_need_no_second_pass(
    labelled, passes, undamped, monkeypatch
):
    monkeypatch.setattr(network.Network, "positions", lambda self, features: 12 * 20)
    model, x, y = Stream(), torch.randn(12, 200, 3, dtype=F64), torch.full((12, 200), -100)
    y[:, labelled] = torch.randint(16, (12, 5))

    def closure():
        return zo.cross_entropy(model.logits(x), y)

    opt = assert_follows_autograd(model, closure)
    asked = opt.queries
    opt.step(closure)
    assert opt.queries == asked + passes
