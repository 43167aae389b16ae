"""Rules that set what the user left open: probe sizes, gains and step lengths."""
