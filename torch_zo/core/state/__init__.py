"""What every optimizer is given and remembers, and its plain form for checkpoints."""
