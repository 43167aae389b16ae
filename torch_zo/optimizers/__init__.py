"""The shared step, and one recipe per method."""
