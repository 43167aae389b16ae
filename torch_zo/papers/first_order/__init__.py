"""The papers' first-order baselines: SPSA or MeZO in sgd.py, and ZO-AdaMM in adamm.py."""
