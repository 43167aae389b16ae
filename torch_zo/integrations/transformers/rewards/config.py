"""The arguments of ZerothOrderRewardTrainer."""

import math
from dataclasses import dataclass, field
from typing import Any

from transformers import TrainingArguments

from .... import checks

# Unless `step_kl` is given, a run's steps share a KL divergence of twice the policy's entropy. So
# they shrink as 1/√steps, which keeps the drift that their noise adds up to the same, and they
# shrink as the model grows sure. A run shorter than 40 steps takes those of one of 40.
_ENTROPIES_OF_A_RUN, _FEWEST_STEPS = 2.0, 40


def _argument(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass
class RewardConfig(TrainingArguments):
    """`TrainingArguments`, and those below. All but `step_kl` mean what they do in TRL.

    `per_device_train_batch_size` counts completions. `learning_rate` has no effect: `step_kl`
    sizes the steps, and the scheduler scales them.
    """

    num_generations: int = _argument(8, "Completions to sample for each prompt.")
    max_completion_length: int = _argument(256, "The most tokens of a completion.")
    temperature: float = _argument(1.0, "Divides the logits, in sampling and in the loss.")
    beta: float = _argument(0.0, "The weight of the KL divergence from the starting model.")
    step_kl: float | None = _argument(
        None, "The KL divergence of a step, in nats a token; None sets it from the entropy."
    )
    reward_weights: list[float] | None = _argument(None, "One for each reward function.")
    generation_kwargs: dict[str, Any] | None = _argument(
        None, "More keywords for generate, such as eos_token_id, stop_strings or top_p."
    )
    chat_template_kwargs: dict[str, Any] | None = _argument(
        None, "More keywords for apply_chat_template."
    )
    logging_steps: float = _argument(10, "Steps between logs, or their share of the run.")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("num_generations", self.num_generations, 2)
        checks.integer("max_completion_length", self.max_completion_length)
        checks.number("beta", self.beta)
        for name in "temperature", "step_kl":
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be above 0 and finite; got {value}.")
        if self.completions_of_a_step % self.num_generations:
            raise ValueError(
                f"A step has {self.completions_of_a_step} completions, which is no multiple of "
                f"num_generations={self.num_generations}. Change that, "
                "per_device_train_batch_size or gradient_accumulation_steps."
            )
        if self.learning_rate != TrainingArguments.learning_rate:
            checks.warn("learning_rate has no effect on these steps. Set step_kl to size them.")

    def kl_of_a_step(self, steps: int, entropy: float) -> float:
        """Return a step's target divergence, in a run of `steps` with this entropy a token.

        The scheduler has yet to scale it.
        """
        return self.step_kl or _ENTROPIES_OF_A_RUN * entropy / max(steps, _FEWEST_STEPS)

    @property
    def completions_of_a_step(self) -> int:
        """The number of completions in a step, on all ranks together."""
        return self.per_device_train_batch_size * self.gradient_accumulation_steps * self.world_size
