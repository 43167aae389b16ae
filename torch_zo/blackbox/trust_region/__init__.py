"""A model-based trust-region method, for a small function that stays the same between steps.

It follows Powell, "The NEWUOA software for unconstrained optimization without derivatives", with
an ellipsoidal region, and a regression in place of interpolation so that it can handle noise.

The region is {c + Su : ‖u‖ ≤ 1}, for the centre c and the shape S. An iteration

1. fits a surrogate m(u) = f + gᵀu + ½uᵀHu to the samples nearest c (surrogate.py),
2. measures the trial point u* = argmin m(u) within the region and the bounds (iteration.py),
3. measures further points along the axes in which g is least certain (geometry.py),
4. moves c to the lowest point, and scales S by the ratio of the actual decrease to the
   predicted one, m(0) − m(u*) (shape.py).

initial_design.py takes the first samples. kinks.py handles losses that are not smooth. algorithm.py
groups iterations into steps.
"""
