"""Counter-based noise, and the only code that writes to parameters."""
