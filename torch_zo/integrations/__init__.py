"""Adapters for training frameworks. Import the one you need; each needs its extra."""
