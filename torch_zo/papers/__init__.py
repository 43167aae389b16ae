"""The papers' own update formulas, one file each. `opt.engine` calls them all "recursion"."""
