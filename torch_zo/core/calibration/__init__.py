"""Sets what the user left open: probe sizes, gains and step lengths.

- calibration.py: keeps `Scales` (scales.py) up to date, starting from initial_search.py
- progress.py: the share of the ideal gain that real progress justifies
- diagnosis.py: noise, and changes of the objective
- line_search.py: backtracking and interpolation
- kinks.py, saturation.py, units.py: losses that are not smooth, bounded, or badly scaled
- warm_up.py, bandwidth.py: what AKW and KWNewton add
"""
