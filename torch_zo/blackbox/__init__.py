"""Ways of taking a step. `base.py` has their interface, and `selection/` picks one."""
