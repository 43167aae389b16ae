"""What sweeps do on a small, fixed function: keep the samples in a quadratic state."""
