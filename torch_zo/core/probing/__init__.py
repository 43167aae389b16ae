"""Calls the closure at probe points, on one rank or many, and takes differences."""
