"""What all optimizers share: the step, its guarantees, and checkpoints.

To follow a step, start at `step` in optimizer.py. It calls runner.py, which hands a `Step`
(step.py) to an `Engine` (engine.py) and then applies the update, or drops it whole. selection.py
picks that engine from the table that each optimizer gives it.

- state/: the options, and the records that checkpoints hold
- probing/: calls of the closure, and differences of its losses
- perturb/: the only code that writes to parameters, and its kernels
- curvature/: the structures of a Hessian estimate
- calibration/: the probe sizes and gains that the user left open
- trend.py: the one test for a risen loss, and the one for a stall
- handle.py: what `minimize` and the trainers may ask of an optimizer
"""
