"""`universal_attack`, on classifiers whose best perturbation is known."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import seeds
from torch_zo.attacks import universal_attack

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
IMAGES = np.random.default_rng(0).uniform(0.3, 0.5, (4, 1, 6, 6))
NORMAL = np.outer(np.hanning(8)[1:-1], np.hanning(8)[1:-1]).ravel()


def logit(batch):
    """Linear, and below zero on all of `IMAGES`."""
    return (np.asarray(batch).reshape(len(batch), -1) - 0.5) @ NORMAL


def two_logits(batch):
    return np.stack([np.zeros(len(batch)), logit(batch)], 1)


def sigmoid(batch):
    return 1 / (1 + np.exp(-logit(batch)))


def attack(classifier=two_logits, images=IMAGES, **options):
    defaults = {"budget": 1500, "seed": 0, "progress": False}
    return universal_attack(classifier, images, **defaults | options)


def fooled_by(result):
    return logit(np.clip(IMAGES + result.delta.numpy(), 0, 1)) > 0


@seeds(3)
def test_a_numpy_scorer_is_fooled_by_nearly_the_least_perturbation(seed):
    batches = []
    result = attack(lambda batch: batches.append(batch) or two_logits(batch), seed=seed)
    assert result.fooled.tolist() == fooled_by(result).tolist() == [True] * 4
    least = -logit(IMAGES).min() / np.linalg.norm(NORMAL)
    assert least <= result.delta.norm() < 1.25 * least
    assert {(type(each), each.dtype, each.shape[1:]) for each in batches} == {
        (np.ndarray, IMAGES.dtype, IMAGES.shape[1:])
    }
    assert all(each.min() >= 0 and each.max() <= 1 for each in batches)
    assert 1400 < result.queries == sum(map(len, batches)) <= 1500
    queries, objectives = zip(*result.history)
    assert list(queries) == sorted(set(queries)) and queries[-1] == result.queries
    assert objectives[0] == pytest.approx(-logit(IMAGES).mean()) and objectives[-1] < objectives[0]


@pytest.mark.parametrize("budget", [9, 10, 50, 167, 168, 300])
def test_every_image_scored_counts_against_any_budget(budget):
    sizes = []
    result = attack(lambda batch: sizes.append(len(batch)) or logit(batch), budget=budget)
    assert result.queries == sum(sizes) <= budget
    assert result.fooled.tolist() == fooled_by(result).tolist()


@seeds(3)
def test_failed_calls_are_outlived(seed):
    calls = itertools.count()

    def flaky(batch):
        return two_logits(batch) * (np.nan if next(calls) % 20 == 19 else 1)

    with pytest.warns(RuntimeWarning, match="NaN"):
        assert fooled_by(attack(flaky, seed=seed)).all()


def test_a_failed_last_look_is_reported():
    answers = iter([two_logits(IMAGES)])
    with pytest.warns(RuntimeWarning, match="NaN for 4 of the attacked images"):
        result = attack(lambda batch: next(answers, np.nan * two_logits(batch)), budget=9)
    assert not result.fooled.any()


@seeds(3)
@pytest.mark.parametrize("linf, enough", [(0.05, False), (0.3, True)])
def test_no_pixel_changes_by_more_than_linf(linf, enough, seed):
    result = attack(linf=linf, budget=600, seed=seed)
    assert float(result.delta.abs().max()) <= linf
    assert result.fooled.tolist() == fooled_by(result).tolist() == [enough] * 4


@pytest.mark.parametrize(
    "classifier, options",
    [
        (logit, {}),
        (lambda batch: two_logits(batch).tolist(), {}),
        (lambda batch: list(two_logits(batch)), {}),
        (lambda batch: [two_logits(batch), "more outputs"], {}),
        (lambda batch: {"hidden": batch, "logits": two_logits(batch)}, {}),
        (lambda batch: two_logits(batch)[:, :, None, None], {}),
        (lambda batch: np.stack([1 - sigmoid(batch), sigmoid(batch)], 1), {}),
        (lambda batch: torch.from_numpy(logit(batch)).sigmoid(), {}),
        (sigmoid, {"scores": "probabilities"}),
    ],
)
def test_scores_in_any_form_give_the_same_losses(classifier, options):
    result = attack(classifier, budget=60, **options)
    assert result.history[0][1] == pytest.approx(-logit(IMAGES).mean(), rel=1e-5)
    losses = np.maximum(-logit(np.clip(IMAGES + result.delta.numpy(), 0, 1)), 0)
    assert result.history[-1][1] > losses.mean() - 1e-5


def test_one_score_between_0_and_1_is_not_guessed_at():
    with pytest.raises(ValueError, match='scores="logits" or scores="probabilities"'):
        attack(sigmoid)
    start = attack(sigmoid, scores="logits", budget=9).history[0][1]
    assert start == pytest.approx(sigmoid(IMAGES).mean())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_a_module_is_fooled_and_left_as_it_was(dtype):
    model = nn.Sequential(nn.Flatten(), nn.Linear(36, 3)).to(dtype)
    images = torch.tensor(IMAGES[:, 0], dtype=dtype)
    kept, state = images.clone(), torch.get_rng_state()
    result = attack(lambda batch: model(batch.sub_(0.5)), images, budget=600)
    attacked = (images + result.delta).clamp(0, 1).to(dtype)
    changed = model(attacked - 0.5).argmax(1) != model(images - 0.5).argmax(1)
    assert result.fooled.tolist() == changed.tolist() and changed.any()
    assert images.equal(kept) and state.equal(torch.get_rng_state())
    assert all(p.grad is None for p in model.parameters())


def test_a_module_gets_tensors_even_from_arrays():
    model = nn.Sequential(nn.Flatten(), nn.Linear(36, 3)).double()
    assert attack(model, IMAGES[:, :, ::-1], budget=50).delta.shape == (1, 6, 6)


def test_labels_say_what_counts_as_fooled():
    result = attack(labels=1)
    assert result.fooled.all() and not result.delta.any() and result.queries == 4
    assert attack(labels=[0, 1, 0, 1], budget=9).fooled.tolist() == [False, True, False, True]


def test_a_larger_kappa_gives_a_smaller_perturbation():
    assert attack(kappa=100, budget=300).delta.norm() < attack(budget=300).delta.norm() / 2


def test_a_seed_repeats_the_attack_and_so_does_torchs():
    def delta(seed, torch_seed):
        torch.manual_seed(torch_seed)
        return attack(seed=seed, budget=100).delta

    assert delta(1, 0).equal(delta(1, 5)) and not delta(1, 0).equal(delta(2, 0))
    assert delta(None, 0).equal(delta(None, 0)) and not delta(None, 0).equal(delta(None, 5))


@pytest.mark.parametrize(
    "bad, message",
    [
        ({"classifier": "net.onnx"}, "classifier must be a function"),
        ({"classifier": nn.Sequential(nn.BatchNorm2d(1))}, r"BatchNorm2d is in training.*eval\(\)"),
        ({"classifier": nn.Dropout()}, "Dropout is in training mode"),
        ({"classifier": lambda batch: None}, "returns NoneType"),
        ({"classifier": lambda batch: two_logits(batch).argmax(1)}, "returns labels"),
        ({"classifier": lambda batch: two_logits(batch).T}, r"the shape \(2, 4\)"),
        ({"classifier": lambda batch: np.nan * logit(batch)}, "NaN"),
        ({"classifier": lambda batch: np.ones((len(batch), 3))}, "tie on every image"),
        ({"images": [torch.zeros(1, 6, 6)] * 2}, "Stack them"),
        ({"images": IMAGES[0, 0]}, r"got the shape \(6, 6\)"),
        ({"images": IMAGES[:0]}, "got the shape"),
        ({"images": (255 * IMAGES).astype(np.uint8)}, "Divide 8-bit pixels by 255"),
        ({"images": IMAGES - 0.5}, "normalisation inside the classifier"),
        ({"images": np.nan * IMAGES}, "from nan"),
        ({"labels": 2}, "from 0 to 1"),
        ({"labels": [0, 1]}, "or 4 of those"),
        ({"labels": 0.5}, "labels must be"),
        ({"labels": "cat"}, "labels must be"),
        ({"linf": 8}, "8 / 255"),
        ({"linf": 0}, "linf must be"),
        ({"kappa": -1}, "kappa must be"),
        ({"budget": 8}, "budget must be an integer of at least 9"),
        ({"seed": 0.5}, "seed must be"),
        ({"scores": "softmax"}, "scores must be one of"),
        ({"scores": "probabilities"}, "not probabilities"),
    ],
)
def test_bad_input_is_named(bad, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attack(**bad)
