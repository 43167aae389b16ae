"""The engine named "hinge": HARP for a closure with a floor beside a known penalty."""
