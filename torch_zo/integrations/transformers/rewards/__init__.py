"""GRPO with no backward pass (Shao et al., "DeepSeekMath").

A step samples a group of completions for each prompt, and standardizes their rewards within the
group into advantages A. It then takes one step of networks/kl_search.py on the tokens' losses

    −(A + β · (π₀/π − 1)) · log π,

whose weight is held constant. The term with β is the gradient of GRPO's estimate of the KL
divergence from the starting policy π₀.

- trainer.py: the phases of a step, logs and checkpoints
- config.py: its arguments
- prompts.py: the data set's rows, and their order
- sampling.py: the completions, and where they stop
- rollout.py: the logits of those completions, from one pass over each prompt
- scoring.py: the reward functions, and the advantages
- updates.py: the passes and updates of a step
- objective.py: the closure
- reference.py: π₀
- monitor.py: warnings of a run that learns nothing, or gets worse
"""
