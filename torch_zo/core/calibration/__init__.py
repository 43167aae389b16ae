"""Sets what the user left open: probe sizes, gains and step lengths.

- tracking.py: keeps `Scales` (scales.py) up to date, starting from initial_search.py
- progress.py: the share of the ideal gain that real progress justifies
- diagnosis.py: noise, and changes of the objective
- kinks.py, saturation.py, units.py: losses that are not smooth, bounded, or badly scaled
"""
