"""torch's own cross-entropy gets guided steps where those are known to learn more."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_zo as zo
from tests.helpers import run, same_bits, through_disk
from tests.networks.guided.test_gradients import CLASSES, Stream, batch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WEIGHTS = torch.linspace(0.5, 3, CLASSES).double()


def flat(logits, y, **options):
    return F.cross_entropy(logits.flatten(0, 1), y.flatten(), reduction="none", **options).view_as(
        y
    )


def with_a_report(logits, y):
    flat(logits, y.flip(0))
    return zo.cross_entropy(logits, y)


# torch's form of a loss, and ours.
FORMS = {
    "flattened": (flat, zo.cross_entropy),
    "module": (lambda z, y: nn.CrossEntropyLoss(reduction="none")(z.mT, y), zo.cross_entropy),
    "weighted": (
        lambda z, y: flat(z, y, weight=WEIGHTS),
        lambda z, y: zo.cross_entropy(z, y, WEIGHTS[y.clamp(min=0)]),
    ),
    "another label ignored": (
        lambda z, y: flat(z, y.clamp(min=-1), ignore_index=-1),
        zo.cross_entropy,
    ),
    "beside ours": (with_a_report, zo.cross_entropy),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_takes_the_same_steps_as_ours(form):
    first, (x, y) = Stream(), batch()
    models = first, copy.deepcopy(first)
    for model, loss in zip(models, FORMS[form]):
        opt = zo.LayerHARP(model, seed=0)
        run(opt, lambda model=model, loss=loss: loss(model.logits(x), y), 3)
        assert opt.algorithm == "guided"
    torch.testing.assert_close(*([*model.parameters()] for model in models))


def test_a_run_resumes():
    model, (x, y) = Stream(), batch()
    opt = zo.LayerHARP(model)
    run(opt, lambda: flat(model.logits(x), y), 2)
    twin = copy.deepcopy(model)
    resumed = zo.LayerHARP(twin)
    resumed.load_state_dict(through_disk(opt.state_dict()))
    run(opt, lambda: flat(model.logits(x), y), 2)
    run(resumed, lambda: flat(twin.logits(x), y), 2)
    assert resumed.algorithm == "guided" and same_bits([*model.parameters()], [*twin.parameters()])


@pytest.mark.parametrize(
    "options", [{"samples": 2}, {"lr": 0.01}, {"eps": 0.01}, {"layers": ["first", "second"]}]
)
def test_a_choice_that_was_made_for_probing_keeps_it(options):
    model, (x, y) = Stream(), batch()
    opt = zo.LayerHARP(model, **options)
    run(opt, lambda: flat(model.logits(x), y), 2)
    assert opt.algorithm == "node_perturbation"


def test_smoothed_labels_are_probed():
    model, (x, y) = Stream(), batch()
    opt = zo.LayerHARP(model)
    run(opt, lambda: flat(model.logits(x), y, label_smoothing=0.1), 2)
    assert opt.algorithm == "node_perturbation"


def test_a_network_with_no_stream_is_probed_until_ours_is_used():
    model, (x, y) = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 16)).double(), batch()
    opt, ran = zo.LayerHARP(model), []
    for loss in flat, flat, zo.cross_entropy:
        opt.step(lambda loss=loss: loss(model(x), y))
        ran.append(opt.algorithm)
    assert ran == ["node_perturbation", "node_perturbation", "guided"]
