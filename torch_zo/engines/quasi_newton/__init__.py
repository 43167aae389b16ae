"""The engine named "sweeps". docs/methods.md describes it."""
