"""The public optimizers. Each names its options and its engines."""
