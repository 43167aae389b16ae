"""`torch-zo attack`: the attack on MNIST, or on a classifier and images in files."""
