"""Probes of a network's layer outputs, which move each row differently and write no weight."""
