"""Reads a forward pass that ends in `cross_entropy`: the error at the head, and layers' inputs."""
