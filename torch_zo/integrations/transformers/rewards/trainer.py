"""A `transformers.Trainer` that tunes a language model on rewards for what it writes."""

import math
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

from .... import files, fingerprints, signals
from ....core.handle import Handle
from ....directions import noise
from ....networks.cross_entropy import IGNORED
from ....networks.engine import NetworkEngine
from ....optimizers.layer_harp import LayerHARP
from ..base import ForwardOnlyTrainer
from ..causal import LanguageModel
from . import checkpoints, updates
from .config import RewardConfig
from .functions import as_functions
from .monitor import Monitor
from .objective import Objective
from .prompts import Groups, Row, check_dataset
from .reference import Reference
from .rollout import Rollout
from .sampling import Sampler
from .scoring import RewardError, Rewards


class _Stopped(KeyboardInterrupt):
    """Raised between two steps, once a signal has arrived."""


class ZerothOrderRewardTrainer(ForwardOnlyTrainer):
    """GRPO with no backward pass, and no learning rate. See docs/rewards.md.

    Args:
        model: A causal language model, or its name.
        reward_funcs: One or more functions `fn(prompts, completions, **columns)` that return a
            score for each completion. They may be async, or be reward models or their names.
        args: A `RewardConfig`.
        train_dataset: Rows whose "prompt" is text or chat messages. Other columns go to the
            reward functions.
        processing_class: The tokenizer; by default the model's own.
        eval_dataset: Rows on which `evaluate` measures the reward.
        reward_processing_classes: The reward models' tokenizers; by default their own.
        callbacks: As in `Trainer`.
        peft_config: Adapters to add to the model, which are then all that is tuned.
    """

    args: RewardConfig
    control: Any
    _must_stop: Callable[[], bool]

    def __init__(
        self,
        model: Any,
        reward_funcs: Any,
        args: RewardConfig | None = None,
        train_dataset: Any = None,
        processing_class: Any = None,
        *,
        eval_dataset: Any = None,
        reward_processing_classes: Any = None,
        callbacks: Any = None,
        peft_config: Any = None,
    ) -> None:
        args = RewardConfig() if args is None else args
        if not isinstance(args, RewardConfig):
            raise TypeError(f"args must be a RewardConfig, not {type(args).__name__}.")
        functions = as_functions(
            reward_funcs, reward_processing_classes, args.device, args.chat_template_kwargs
        )
        self._rewards = Rewards(functions, args.reward_weights)
        model = _causal_model(model, peft_config, args.seed)
        if processing_class is None:
            processing_class = AutoTokenizer.from_pretrained(model.config.name_or_path)
        super().__init__(
            model,
            args,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=processing_class,
            callbacks=callbacks,
            optimizer_cls_and_kwargs=(LayerHARP, {"seed": args.seed}),
        )
        self._sampler = Sampler(LanguageModel(self.model.eval()), processing_class, args)
        self._reference = Reference(self.model, Path(args.output_dir))
        self._monitor, self._metrics = Monitor(), defaultdict[str, list[float]](list)

    def get_train_dataloader(self) -> DataLoader[Row]:
        """Return a loader of lists of rows, with each row once for each of its completions."""
        check_dataset("train_dataset", self.train_dataset)
        groups = Groups(len(self.train_dataset), self.args, lambda: int(self.state.epoch or 0))
        size = self.args.per_device_train_batch_size
        return DataLoader(self.train_dataset, size, sampler=groups, collate_fn=list)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As in `Trainer`. A failed reward, Ctrl-C, SIGTERM or SIGHUP saves the run first."""
        self._monitor, folder = Monitor(), Path(self.args.output_dir)
        self._identity = self._checked_identity()
        with ExitStack() as stack:
            resumed = checkpoints.to_resume(folder, resume_from_checkpoint)
            if resumed is not None:
                checkpoints.check_identity(resumed, self._identity)
            gather_object([None])  # No rank is still looking when the first one moves folders.
            if self.args.should_save:
                refusal = f"Another run is using {folder}. Wait for it, or name another output_dir."
                stack.enter_context(files.locked(folder / files.LOCK, refusal))
                checkpoints.set_others_aside(folder, resumed)
            self._must_stop = stack.enter_context(signals.deferred())
            try:
                result = super().train(resumed and str(resumed), *args, **kwargs)
                self._stop_if_asked()
            except (RewardError, _Stopped) as error:
                if not self.state.global_step:
                    raise
                raise type(error)(f"{error} {self._saved_for_resuming()}") from error.__cause__
        self._monitor.finish()
        return result

    def _checked_identity(self) -> dict[str, str]:
        """Check every prompt, and return the digests that a checkpoint must agree on."""
        held_out = self.eval_dataset if self.eval_dataset is not None else {}
        for dataset in held_out.values() if isinstance(held_out, Mapping) else [held_out]:
            for _ in self._sampler.checked_prompts("eval_dataset", dataset):
                pass
        prompts = self._sampler.checked_prompts("train_dataset", self.train_dataset)
        frozen = (p for p in self.model.parameters() if not p.requires_grad)
        return {
            "prompts": fingerprints.of_values(prompts),
            "frozen weights": fingerprints.of_weights(frozen),
        }

    def _saved_for_resuming(self) -> str:
        """Saves the latest whole step unless that is saved already, and says how to go on."""
        if not all(gather_object([checkpoints.is_complete(self._checkpoint)])):
            self._save_checkpoint(self.model_wrapped, None)
        return (
            "The run is saved; continue it with "
            f"train(resume_from_checkpoint={str(self._checkpoint)!r})."
        )

    def _stop_if_asked(self) -> None:
        if any(gather_object([self._must_stop()])):
            raise _Stopped("Interrupted.")

    def _take_step(self, model: Any, batches: list[Any], num_items_in_batch: Any) -> float:
        """Sample, score, and step on the advantages."""
        self._stop_if_asked()
        self.model.eval()  # With dropout, the loss would not be that of the sampling policy.
        rollouts, scores, metrics = self._sample_and_score(batches, self.state.global_step + 1)
        advantages = self._rewards.advantages(scores, self.args.num_generations)
        own = advantages.view(self.args.world_size, len(rollouts), -1)[self.args.process_index]
        rollouts = [replace(r, advantages=a.to(r.advantages)) for r, a in zip(rollouts, own)]
        if self._logs_after_this_step():
            metrics["kl"] = self._drift(rollouts[0])
        loss, metrics["step_kl"] = self._update(rollouts)
        idle = ~advantages.view(-1, self.args.num_generations).any(1)
        metrics["frac_reward_zero_std"] = fmean(idle.tolist())
        for name, value in metrics.items():
            self._metrics[name].append(value)
        self._monitor.note(metrics.get("reward"), bool(idle.all()))
        return loss

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Return the mean reward and length of one sampled completion for each row."""
        dataset = self.eval_dataset if eval_dataset is None else eval_dataset
        if isinstance(dataset, Mapping):
            each = (self.evaluate(v, None, f"{metric_key_prefix}_{k}") for k, v in dataset.items())
            return {name: value for metrics in each for name, value in metrics.items()}
        check_dataset("eval_dataset", dataset)
        args, size = self.args, self.args.per_device_eval_batch_size
        rows = [dataset[at] for at in range(args.process_index, len(dataset), args.world_size)]
        self.model.eval()
        batches = [rows[at : at + size] for at in range(0, len(rows), size)]
        measured = self._sample_and_score(batches, 0, keep=False)[2]
        metrics = {f"{metric_key_prefix}_{name}": value for name, value in measured.items()}
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(args, self.state, self.control, metrics)
        return metrics

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Add the means since the last log."""
        if "loss" in logs or "train_loss" in logs:
            logs |= {name: fmean(values) for name, values in self._metrics.items()}
            self._metrics.clear()
        super().log(logs, *args, **kwargs)

    def floating_point_ops(self, inputs: Any) -> int:
        """Return 0, since operations are not counted."""
        return 0

    def _sample_and_score(
        self, batches: list[list[Row]], number: int, keep: bool = True
    ) -> tuple[list[Rollout], Tensor, dict[str, float]]:
        """Return this rank's rollouts, and all ranks' scores and metrics.

        `number` seeds the samples.
        """
        seed = noise.fold(noise.fold(self.args.seed, number), self.args.process_index)
        rollouts, tokens = [], []
        for at, batch in enumerate(batches):
            rollout = self._sampler.sample(batch, noise.fold(seed, at))
            tokens += [row[row != IGNORED].tolist() for row in rollout.labels]
            rollouts += [rollout] if keep else []
        rows, logged = (
            [row for batch in batches for row in batch],
            defaultdict[str, list[float]](list),
        )
        scores = self._scores_of_all_ranks(rows, tokens, logged)
        totals = self._rewards.totals(scores)
        metrics = {
            **{name: fmean(values) for name, values in logged.items()},
            "reward": totals.nanmean(),
            "reward_std": (totals - totals.nanmean()).square().nanmean().sqrt(),
            **{f"rewards/{n}/mean": v for n, v in zip(self._rewards.names, scores.nanmean(0))},
            "completions/mean_length": fmean(gather_object([len(row) for row in tokens])),
        }
        return rollouts, scores, {k: float(v) for k, v in metrics.items() if not math.isnan(v)}

    def _scores_of_all_ranks(
        self, rows: list[Row], tokens: list[list[int]], logged: dict[str, list[float]]
    ) -> Tensor:
        """Score the completions, and gather the scores.

        If a reward function fails on one rank, all raise. What they log goes to `logged`.
        """
        given = {
            "completion_ids": tokens,
            "trainer_state": self.state,
            "log_metric": lambda name, value: logged[name].append(float(value)),
            "log_extra": lambda column, values: None,  # No table of completions is logged.
        }
        try:
            texts = self._sampler.decoded(rows, tokens) if rows else []
            own = self._rewards.score(rows, completions=texts, **given).tolist() if rows else []
        except RewardError as error:
            gather_object([str(error)])
            raise
        gathered = gather_object(own)
        if failures := [each for each in gathered if isinstance(each, str)]:
            raise RewardError(f"On another rank: {failures[0]}")
        return torch.tensor(gathered, dtype=torch.float64)

    def _update(self, rollouts: list[Rollout]) -> tuple[float, float]:
        """Returns the sums of the updates' losses and of their KL divergences."""
        args, opt, loss, divergence = self.args, self._zeroth_order(), 0.0, 0.0
        handle = Handle(opt)
        assert isinstance(handle.engine, NetworkEngine)
        capacity = handle.engine.capacity(handle.state)
        for at, (parts, share) in enumerate(updates.split(rollouts, capacity)):
            parts = [part.anew() for part in parts] if at else parts
            objective = Objective(parts, self._reference, args, share, self.state.max_steps)
            self.optimizer.step(objective)
            loss, divergence = loss + (opt.last_loss or 0.0), divergence + objective.divergence
        return loss, divergence

    @torch.no_grad()
    def _drift(self, rollout: Rollout) -> float:
        """Return the KL divergence from the start, in nats a token, on one pass's rows."""
        count, device = len(rollout.labels), rollout.labels.device
        rows = torch.arange(0, count, -(-count // updates.rows_of_a_pass(rollout)), device=device)
        part = rollout.at(rows)
        with self._reference.in_place():
            start = part.anew().logits()
        return max(fmean(gather_object(part.divergences(part.logits(), start).tolist())), 0.0)

    def _logs_after_this_step(self) -> bool:
        args, done, gap = self.args, self.state.global_step + 1, self.state.logging_steps
        if args.logging_strategy == "epoch":
            gap = len(self.callback_handler.train_dataloader) // args.gradient_accumulation_steps
        is_first = args.logging_first_step and done == 1
        return is_first or done == self.state.max_steps or bool(gap and not done % gap)

    @property
    def _checkpoint(self) -> Path:
        return Path(self.args.output_dir, f"checkpoint-{self.state.global_step}")

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        try:
            with files.explained(self._checkpoint):
                super()._save_checkpoint(*args, **kwargs)
        except files.WriteError:
            if not checkpoints.is_complete(self._checkpoint):
                shutil.rmtree(self._checkpoint, ignore_errors=True)
            raise

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            self._reference.save(Path(output_dir))
            checkpoints.write_identity(Path(output_dir), self._identity)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            self._reference.load(Path(checkpoint))


def _causal_model(model: Any, peft_config: Any, seed: int) -> Any:
    if isinstance(model, str | Path):
        model = AutoModelForCausalLM.from_pretrained(model)
    if not hasattr(model, "generate") or model.config.is_encoder_decoder:
        raise TypeError(
            f"ZerothOrderRewardTrainer needs a causal language model, not {type(model).__name__}. "
            "Load one with AutoModelForCausalLM."
        )
    if peft_config is None:
        return model
    from peft import get_peft_model

    torch.manual_seed(seed)  # Trainer does so too, but only after the adapters have been drawn.
    return get_peft_model(model, peft_config)
