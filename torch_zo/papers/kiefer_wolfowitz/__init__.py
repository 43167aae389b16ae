"""Online confidence intervals (Chen, Lai, Li and Zhang). Sums are replaced, never changed."""
