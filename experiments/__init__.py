"""The papers' experiments. Run each from the checkout, as `python -m experiments.<name>`."""
