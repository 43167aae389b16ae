"""What all optimizers share: the step, its guarantees, and checkpoints."""
