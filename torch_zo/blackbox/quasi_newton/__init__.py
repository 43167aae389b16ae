"""A block quasi-Newton method, on central differences along conjugate directions.

It keeps a positive definite estimate B of the Hessian, and a factor A with AAᵀ = B⁻¹. A step probes
a block of A's columns aᵢ at the radius c, which gives a slope and a curvature for each:

    sᵢ = (F(θ + c·aᵢ) − F(θ − c·aᵢ)) / 2c,
    ρᵢ = (F(θ + c·aᵢ) + F(θ − c·aᵢ) − 2F(θ)) / c²,   which is 1 where B is right.

The Newton direction within the block is p = −Σ aᵢsᵢ/ρᵢ. A cycle of steps covers every column once,
and ends with

    B ← A⁻ᵀ diag(ρ) A⁻¹,

one BFGS update (Nocedal and Wright, "Numerical Optimization", chapter 6), and a new factor in a
random rotation. Where one step is a whole cycle, p = −B⁻¹g with the updated B. A line search sets
the length of the move, or in noise a gain does.

- probes.py: the radius c
- hessian_update.py: ρ, and the update of B
- direction.py: p, within the constraints
- step_size.py: the line search and the gain
- algorithm.py: a step, through those in turn
"""
