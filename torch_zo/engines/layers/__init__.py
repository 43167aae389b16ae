"""The engine named "layers". docs/layers.md describes it."""
