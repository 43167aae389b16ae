"""ZerothOrderRewardTrainer, on tiny random models."""

import asyncio
import copy
import math
import signal
from dataclasses import replace

import peft
import pytest
import torch
import transformers as tf

import torch_zo as zo
from tests.helpers import same_bits, seeds, shared_of, snapshot
from torch_zo import files
from torch_zo.integrations.transformers import RewardConfig, ZerothOrderRewardTrainer
from torch_zo.integrations.transformers.rewards import updates
from torch_zo.integrations.transformers.rewards.monitor import Monitor
from torch_zo.integrations.transformers.rewards.objective import Objective
from torch_zo.integrations.transformers.rewards.scoring import Rewards
from torch_zo.networks import kl_search as policy
from torch_zo.networks.guided.attention.balance import POLICY_SHARE
from torch_zo.networks.network import Network

from . import tiny_models as tiny

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TEXTS = [{"prompt": text, "word": "good"} for text in ("say", "say yes", "no dull film", "1 2")]
CHATS = [row | {"prompt": [{"role": "user", "content": row["prompt"]}]} for row in TEXTS]
LORA = peft.LoraConfig("CAUSAL_LM", r=4, target_modules="all-linear")


def share(prompts, completions, word, **_):
    texts = [each if isinstance(each, str) else each[0]["content"] for each in completions]
    return [text.split().count(wanted) / 4 for text, wanted in zip(texts, word)]


def distinct(completion_ids):
    return [sum(tokens) for tokens in completion_ids]


def trainer(folder, model, rewards=share, rows=TEXTS, adapters=None, **arguments):
    usual = {
        "max_steps": 4,
        "per_device_train_batch_size": 16,
        "num_generations": 8,
        "max_completion_length": 4,
        "logging_steps": 1,
        "save_strategy": "no",
    }
    args = RewardConfig(str(folder), use_cpu=True, disable_tqdm=True, **usual | arguments)
    return ZerothOrderRewardTrainer(
        model, rewards, args, rows, tiny.tokenizer(), peft_config=copy.deepcopy(adapters)
    )


def model(build=tiny.llama):
    torch.manual_seed(0)
    return build()


def logged(run, key):
    return [entry[key] for entry in run.state.log_history if key in entry]


def quantized(folder):
    config = tf.BitsAndBytesConfig(load_in_4bit=True)
    name = tiny.saved(tiny.llama(hidden_size=64, intermediate_size=64), folder / "base")
    return tf.AutoModelForCausalLM.from_pretrained(name, quantization_config=config)


SETUPS = {
    "text": lambda folder: {"model": tiny.gpt2()},
    "chat, bfloat16": lambda folder: {"model": tiny.llama().bfloat16(), "rows": CHATS},
    "4-bit LoRA": lambda folder: {"model": quantized(folder), "adapters": LORA},
}


@seeds(3)
@pytest.mark.parametrize("name", SETUPS)
def test_the_reward_rises_with_no_backward_pass(tmp_path, name, seed, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "backward", None)
    torch.manual_seed(seed)
    many = {"per_device_train_batch_size": 64, "per_device_eval_batch_size": 128}
    run = trainer(
        tmp_path, **SETUPS[name](tmp_path), max_steps=10, logging_steps=10, seed=seed, **many
    )
    before = run.evaluate(32 * run.train_dataset)["eval_reward"]
    run.train()
    assert run.evaluate(32 * run.train_dataset)["eval_reward"] > before + 0.15
    assert run.optimizer.optimizer.algorithm == "guided" and logged(run, "kl")[0] > 0


def log_softmax(net, prompt, tokens, temperature=1.0):
    """At each of the tokens' positions, with no cache and no padding."""
    ids = torch.tensor([tiny.tokenizer()(prompt)["input_ids"] + tokens])
    return (net(ids).logits[0, -len(tokens) - 1 : -1] / temperature).log_softmax(-1)


class Recorded:
    """A reward function that keeps its latest samples."""

    def __call__(self, prompts, completion_ids):
        self.samples = [*zip(prompts, completion_ids)]
        return distinct(completion_ids)


@pytest.mark.parametrize("target", [1e-3, 0.05])
@torch.no_grad()
def test_a_step_has_the_divergence_that_was_asked_for(tmp_path, target):
    net, reward = model(), Recorded()
    start = copy.deepcopy(net)
    trainer(tmp_path, net, reward, max_steps=1, step_kl=target, temperature=0.7).train()
    old, new = (
        torch.cat([log_softmax(m, *each, 0.7) for each in reward.samples]) for m in (start, net)
    )
    assert float((old.exp() * (old - new)).sum(1).mean()) == pytest.approx(target, rel=0.3)


@pytest.mark.parametrize("caches", [True, False])
def test_the_closure_has_grpos_gradient(tmp_path, caches):
    net = model(tiny.gpt2).double().eval()
    start, run = copy.deepcopy(net), trainer(tmp_path, net, beta=0.3, temperature=0.8)
    rows, weight = 2 * TEXTS[1:], net.transformer.h[-1].mlp.c_proj.weight
    run._sampler._model.caches = caches
    run._reference.remember([weight])
    weight.data += 0.1 * torch.randn_like(weight)
    advantages = torch.randn(len(rows))
    rollout = replace(run._sampler.sample(rows, 0), advantages=advantages)
    assert (rollout.prompts.cache is not None) == caches
    objective = Objective([rollout], run._reference, run.args, 1.0, 1)
    (ours,) = torch.autograd.grad(objective().sum(), weight)
    loss = 0
    for row, labels, advantage in zip(rows, rollout.labels, advantages):
        tokens = labels[labels != -100].tolist()
        now, then = (
            log_softmax(m, row["prompt"], tokens, 0.8)[range(len(tokens)), tokens]
            for m in (net, start)
        )
        loss += (0.3 * ((then - now).exp() - (then - now) - 1) - advantage * now).sum()
    torch.testing.assert_close(ours, torch.autograd.grad(loss, weight)[0], rtol=1e-4, atol=1e-5)


@torch.no_grad()
def test_the_logged_kl_is_that_from_the_start(tmp_path):
    net, reward = model(), Recorded()
    start, run = copy.deepcopy(net), trainer(tmp_path, net, reward, max_steps=3)
    # With this schedule the last step moves nothing, so the final weights drew its samples.
    run.create_optimizer()
    run.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(run.optimizer, lambda step: step < 2)
    run.train()
    old, new = (torch.cat([log_softmax(m, *each) for each in reward.samples]) for m in (start, net))
    assert logged(run, "kl")[-1] == pytest.approx(
        float((new.exp() * (new - old)).sum(1).mean()), rel=1e-3
    )


@pytest.mark.slow
def test_a_step_with_more_tokens_than_room_is_split_and_loses_none(tmp_path, monkeypatch):
    monkeypatch.setattr(Network, "positions", lambda self, features: 20)
    monkeypatch.setattr(updates, "rows_of_a_pass", lambda rollout: 2)
    run = trainer(tmp_path, model(), distinct, max_steps=2, step_kl=0.01)
    split, made = updates.split, []
    monkeypatch.setattr(updates, "split", lambda *given: made.append(split(*given)) or made[-1])
    run.train()
    rows = [sum(len(part.labels) for part in update.parts) for update in made[-1]]
    assert sum(rows) == 16 and max(rows) <= 6 and run.optimizer.optimizer.skipped == 0
    assert logged(run, "step_kl") == pytest.approx([0.01, 0.01 / 4])


@seeds(3)
def test_beta_holds_the_model_near_its_start(tmp_path, seed):
    drifts = []
    for beta in 0.0, 3.0:
        run = trainer(
            tmp_path,
            model(),
            distinct,
            max_steps=12,
            step_kl=0.02,
            beta=beta,
            lr_scheduler_type="constant",
            logging_steps=4,
            seed=seed,
        )
        run.train()
        drifts.append(logged(run, "kl")[-1])
    assert drifts[1] < drifts[0] / 2


@pytest.mark.parametrize("adapters", [None, LORA])
@pytest.mark.slow
def test_a_reward_that_raises_leaves_a_checkpoint_that_resumes_exactly(tmp_path, adapters):
    def fragile(trainer_state, completion_ids):
        return [total / (trainer_state.global_step != 3) for total in distinct(completion_ids)]

    def run(folder, reward):
        split = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 4}
        return trainer(
            tmp_path / folder, model(), reward, adapters=adapters, max_steps=5, beta=0.1, **split
        )

    (whole := run("whole", distinct)).train()
    with pytest.raises(RuntimeError, match="'fragile' raised ZeroDivisionError.*checkpoint-3"):
        run("parts", fragile).train()
    (resumed := run("parts", distinct)).train(resume_from_checkpoint=True)
    assert same_bits(list(whole.model.parameters()), list(resumed.model.parameters()))
    assert logged(whole, "kl") == logged(resumed, "kl") and logged(whole, "kl")[-1] > 0
    kept = {path.stem for path in (tmp_path / "parts/checkpoint-3/reference").iterdir()}
    assert kept and not kept & set(resumed.optimizer.optimizer.left_alone)


@pytest.mark.parametrize(
    "keywords, stops",
    [({}, {2}), ({"eos_token_id": [0, 6]}, {0, 6}), ({"stop_strings": ["film"]}, {2, 10})],
)
def test_a_completion_ends_with_its_first_stop(tmp_path, keywords, stops):
    reward = Recorded()
    run = trainer(
        tmp_path,
        model(),
        reward,
        max_completion_length=12,
        generation_kwargs=keywords,
        per_device_eval_batch_size=64,
    )
    length = run.evaluate(16 * TEXTS)["eval_completions/mean_length"]
    completions = [tokens for _, tokens in reward.samples]
    assert not any(stops & set(tokens[:-1]) for tokens in completions)
    assert {tokens[-1] for tokens in completions if len(tokens) < 12} == stops
    assert length == pytest.approx(sum(map(len, completions)) / 64)


class Lengths(tf.TrainerCallback):
    seen = ()

    def on_step_end(self, args, state, control, optimizer, **_):
        self.seen += (optimizer.optimizer._runner.state.rule.length,)


@seeds(3)
@pytest.mark.parametrize("narrow", ["weights", "autocast"])
def test_rounding_in_bfloat16_is_not_taken_for_a_steps_divergence(tmp_path, narrow, seed):
    """The target lies far below what rounding alone gives, yet the model moves as in float32."""
    moves = []
    for is_narrow in False, True:
        torch.manual_seed(seed)
        net = tiny.llama(hidden_size=64, initializer_range=0.3).bfloat16()
        net = net if is_narrow and narrow == "weights" else net.float()
        options = {"step_kl": 1e-5, "lr_scheduler_type": "constant", "seed": seed}
        run = trainer(tmp_path, net, distinct, bf16=is_narrow and narrow == "autocast", **options)
        run.add_callback(lengths := Lengths())
        run.train()
        moves.append(sum(lengths.seen[1:]))
    assert 1 / 2.5 < moves[1] / moves[0] < 2.5


@pytest.mark.parametrize("rounding", [0, 1e-5, 1e-3, 0.02])
@pytest.mark.parametrize("target, start", [(1e-6, 1.0), (1e-3, 1e-3), (1e-3, 0.03), (0.1, 5.0)])
def test_the_search_finds_the_length_under_any_rounding(rounding, target, start):
    length, divergence = policy._search(lambda x: rounding + math.log1p(x * x), start, target, True)
    assert 1 / 1.5 < length / target**0.5 < 1.5 and divergence == pytest.approx(target)


@seeds(1)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_divergence_out_of_reach_does_not_blow_up_the_weights(tmp_path, dtype, seed):
    """peft's default adapters tune only queries, and attention saturates."""
    options = {"step_kl": 0.5, "lr_scheduler_type": "constant", "max_steps": 10, "seed": seed}
    adapters = peft.LoraConfig("CAUSAL_LM", r=4)
    run = trainer(tmp_path, model().to(dtype), distinct, adapters=adapters, **options)
    run.train()
    assert max(p.abs().max() for p in run.model.parameters()) < 100
    assert 0 < logged(run, "step_kl")[0] < 0.3


def test_the_forms_of_reward_that_trl_takes(tmp_path):
    started, loops = asyncio.Event(), set()

    async def waiting(completion_ids, log_metric, log_extra, **_):
        await asyncio.wait_for(started.wait(), 30)  # The two must run together.
        loops.add(asyncio.get_running_loop())
        log_metric("count", len(completion_ids)), log_extra("ids", completion_ids)
        return distinct(completion_ids)

    async def starting(completions, **_):
        started.set()
        return torch.zeros(len(completions))

    judge, seen = tiny.llama(tf.LlamaForSequenceClassification, num_labels=1), Recorded()
    rewards = [waiting, starting, tiny.saved(judge, tmp_path / "judge"), seen]
    (run := trainer(tmp_path, model(), rewards, max_steps=2)).train()
    assert logged(run, "count") == [16, 16] and len(loops) == 1
    texts = [p + tiny.tokenizer().decode(c, skip_special_tokens=True) for p, c in seen.samples]
    scores = [judge(**tiny.tokenizer()(text, return_tensors="pt")).logits.item() for text in texts]
    assert logged(run, "rewards/judge/mean")[-1] == pytest.approx(sum(scores) / 16, abs=1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.sampled
def test_a_signal_saves_a_run_that_resumes_exactly(tmp_path, number):
    def signalled(trainer_state, completion_ids):
        if trainer_state.global_step == 1:
            signal.raise_signal(number)
        return distinct(completion_ids)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    (whole := trainer(tmp_path / "whole", model(), distinct)).train()
    with pytest.raises(KeyboardInterrupt, match="checkpoint-2"):
        trainer(tmp_path, model(), signalled).train()
    (resumed := trainer(tmp_path, model(), distinct)).train(True)
    assert same_bits(list(whole.model.parameters()), list(resumed.model.parameters()))


def test_a_run_neither_overwrites_nor_resumes_another(tmp_path):
    def run(resume=None, net=None, **more):
        given = {"adapters": LORA, "save_strategy": "steps"} | more
        (made := trainer(tmp_path, net or model(), **given)).train(resume)
        return made

    (tmp_path / "checkpoint-best2").mkdir()  # The user's own, which is no step's.
    run(max_steps=3)
    first = (tmp_path / "checkpoint-3/optimizer.pt").read_bytes()
    with pytest.warns(RuntimeWarning, match="now in .*_earlier-1"):
        run(rewards=distinct, max_steps=2)
    assert (tmp_path / "_earlier-1/checkpoint-3/optimizer.pt").read_bytes() == first
    assert (tmp_path / "checkpoint-best2").is_dir()
    (tmp_path / "checkpoint-9").mkdir()  # A kill cut this one short.
    with pytest.raises(ValueError, match="checkpoint-2 is of a run with other prompts"):
        run(True, rows=TEXTS[1:])
    with pytest.raises(ValueError, match="other frozen weights"):
        run(True, tiny.llama())
    with files.locked(tmp_path / files.LOCK, ""), pytest.raises(ValueError, match="Another run"):
        run(True)


def test_advantages_of_several_functions_with_missing_scores():
    functions = lambda: [1, 3, 5, 7, 7, 7], lambda: [2, None, 0, math.nan, math.inf, 4]
    rewards = Rewards(functions, [1.0, 0.5])
    with pytest.warns(RuntimeWarning, match="'<lambda>_1' gave None, NaN or infinity for 3 of 6"):
        scores = rewards.score(6 * TEXTS[:1], completions=6 * ["text"])
    assert rewards.totals(scores).tolist() == [2, 3, 5, 7, 7, 9]
    assert rewards.advantages(scores, 3).tolist() == [-1, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("score", [0.1, None])
def test_equal_rewards_change_nothing_and_are_reported(tmp_path, score):
    run = trainer(tmp_path, model(), lambda completions: [score] * len(completions), max_steps=2)
    before = snapshot(run.model.parameters())
    with pytest.warns(RuntimeWarning) as caught:
        run.train()
    assert "equal rewards" in str(caught[-1].message)
    assert same_bits(before, list(run.model.parameters()))


def test_only_a_clear_fall_of_the_reward_is_reported():
    monitor = Monitor()
    for reward in torch.rand(300).tolist():
        monitor.note(reward, False)
    with pytest.warns(RuntimeWarning, match="has fallen"):
        for reward in torch.rand(10).tolist():
            monitor.note(reward - 2, False)


def test_default_adapters_are_guided_through_their_queries(tmp_path):
    run = trainer(tmp_path, model(), distinct, adapters=peft.LoraConfig("CAUSAL_LM"), max_steps=2)
    run.train()
    assert run.optimizer.optimizer.algorithm == "guided"
    assert logged(run, "kl")[-1] > 0


@pytest.mark.parametrize(
    "given, message",
    [
        ({"num_generations": 1}, "num_generations"),
        ({"num_generations": 3}, "no multiple"),
        ({"temperature": 0}, "temperature"),
        ({"beta": -1}, "beta"),
        ({"step_kl": 0}, "step_kl"),
        ({"reward_weights": [1, 2]}, "reward_weights"),
        ({"max_completion_length": 40}, "32 positions"),
        ({"rewards": 7}, "reward_funcs"),
        ({"rewards": lambda **_: None}, "list of 16 numbers"),
        ({"rewards": lambda **_: [1.0]}, "list of 16 numbers"),
        ({"rewards": lambda answer: answer}, "gets the keywords prompts, word"),
        ({"rows": [{"text": "say"}]}, "'prompt'"),
        ({"rows": [{"prompt": 7}]}, "must be text"),
        ({"rows": [*9 * TEXTS, {"prompt": "no " * 40}], "max_steps": 1}, r"\[36\].*32 positions"),
        ({"rows": iter(TEXTS)}, "not a stream"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, given, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        trainer(tmp_path, tiny.gpt2(), **given).train()


def test_a_closure_that_generates_is_pointed_to_the_trainer():
    net, ids = tiny.gpt2().eval(), tiny.IDS[:, :3]

    def closure():
        written = net.generate(ids, attention_mask=ids > 0, min_new_tokens=2, max_new_tokens=2)
        return written.float().mean(1)

    with pytest.raises(ValueError, match="ZerothOrderRewardTrainer"):
        zo.LayerHARP(net).step(closure)


def test_a_reward_starts_with_a_small_share_for_the_queries(tmp_path):
    run = trainer(tmp_path, model(), distinct, max_steps=1)
    run.train()
    assert shared_of(run.optimizer)["guided"]["guide"]["balance"]["share"] == POLICY_SHARE < 1
