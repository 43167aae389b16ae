"""Ways of running one pass over streamed parameters. `passes.py` has their interface."""
