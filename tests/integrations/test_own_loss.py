"""Under LayerHARP, ZerothOrderTrainer minimizes the loss that the model itself returns."""

import pytest
import torch
import transformers as tf
from torch.nn.functional import cross_entropy

import torch_zo as zo
from tests.helpers import seeds
from torch_zo.integrations.transformers import ZerothOrderTrainer

from . import tiny_models as tiny

pytestmark = pytest.mark.filterwarnings("ignore:.*(pin_memory|parameters alone|v4.12.0)")
MODELS = tiny.GUIDED | tiny.PROBED


def trainer(folder, model, rows, kind=ZerothOrderTrainer, gains=None, **arguments):
    usual = {"max_steps": 3, "logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
    args = tf.TrainingArguments(folder, use_cpu=True, **usual | arguments)
    return kind(
        model, args, train_dataset=rows, optimizer_cls_and_kwargs=(zo.LayerHARP, gains or {})
    )


@torch.no_grad()
def own_loss(model, rows):
    outputs = model(**tf.default_data_collator(rows))
    return float(outputs[0] if isinstance(outputs, tuple) else outputs["loss"])


def check_training(run, model, rows):
    """Returns the algorithm."""
    before = own_loss(model, rows)
    run.train()
    assert run.state.log_history[0]["loss"] == pytest.approx(before, rel=1e-4)
    assert own_loss(model, rows) < before
    return run.optimizer.optimizer.algorithm


@seeds(1)
@pytest.mark.parametrize("name", MODELS)
def test_the_logged_loss_is_the_models_own_and_falls(tmp_path, name, seed):
    torch.manual_seed(seed)
    model, rows = tiny.without_dropout(MODELS[name][0]()), MODELS[name][1]
    algorithm = check_training(trainer(tmp_path, model, rows, seed=seed), model, rows)
    assert (algorithm == "guided") == (name in tiny.GUIDED)


@pytest.mark.parametrize("cause", tiny.REFUSED)
def test_what_cannot_be_split_into_rows_names_the_cause(tmp_path, cause):
    build, rows = tiny.REFUSED[cause]
    with pytest.raises(ValueError, match=cause):
        trainer(tmp_path, build(), rows).train()


def test_forms_that_agree_at_first_are_told_apart_later(tmp_path):
    """With equal logits, shifted labels and unshifted ones have the same loss."""
    model, rows = tiny.llama(), tiny.rows(tiny.TOKENS)
    torch.nn.init.zeros_(model.lm_head.weight)
    run = trainer(tmp_path, model, rows, max_steps=1)
    run.train()
    own, batch = run._own_loss, tf.default_data_collator(rows)
    torch.nn.init.normal_(model.lm_head.weight)
    own.settle(model, batch)
    each, count = own(model, batch, zo.cross_entropy)
    assert float(each.sum().detach()) / count == pytest.approx(own_loss(model, rows))


def test_a_routers_loss_is_refused(tmp_path):
    model = tiny.llama(tf.MixtralForCausalLM, output_router_logits=True, router_aux_loss_coef=0.1)
    with pytest.raises(ValueError, match="output_router_logits=False"):
        trainer(tmp_path, model, tiny.rows(tiny.TOKENS), max_steps=1).train()


@pytest.mark.parametrize("name", ["t5", "bart"])
def test_data_parallel_is_bypassed(tmp_path, name, monkeypatch):
    model, rows = tiny.without_dropout(MODELS[name][0]()), MODELS[name][1]
    monkeypatch.setattr(torch.nn.DataParallel, "forward", None)
    run = trainer(tmp_path, model, rows)
    run._wrap_model = lambda model, **_: torch.nn.DataParallel(model)
    assert check_training(run, model, rows) == "guided"
    run.model_wrapped.device_ids = [0, 1]
    with pytest.raises(ValueError, match="DataParallel"):
        zo.LayerHARP(run.model_wrapped)


def test_given_gains_get_guided_steps_too(tmp_path):
    model, rows = tiny.llama(), tiny.rows(tiny.TOKENS)
    run = trainer(tmp_path, model, rows, gains={"lr": 1e-3, "eps": 1e-2}, max_steps=1)
    run.train()
    assert run.optimizer.optimizer.algorithm == "guided"


@pytest.mark.parametrize("shape", [(8, 5), (40,)])
def test_evaluation_does_not_count_ignored_tokens(tmp_path, shape):
    class ByToken(ZerothOrderTrainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            outputs = model(input_ids=inputs["input_ids"])
            logits, labels = outputs.logits[:, :-1].mT, inputs["labels"][:, 1:]
            losses = cross_entropy(logits, labels, reduction="none").view(shape)
            return (losses, outputs) if return_outputs else losses

    model, rows = tiny.llama(), tiny.rows(tiny.TOKENS.masked_fill(tiny.IDS > 6, -100))
    measured = trainer(tmp_path, model, rows, ByToken).evaluate(rows)["eval_loss"]
    assert measured == pytest.approx(own_loss(model, rows))
