"""Trainers for transformers that take zeroth-order steps. Only the names below are public."""

from ... import extras

with extras.needed("transformers"):
    from .rewards.config import RewardConfig
    from .rewards.trainer import ZerothOrderRewardTrainer
    from .trainer import ZerothOrderTrainer

__all__ = ["RewardConfig", "ZerothOrderRewardTrainer", "ZerothOrderTrainer"]
