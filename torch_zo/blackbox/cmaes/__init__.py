"""CMA-ES, after Hansen, "The CMA Evolution Strategy: A Tutorial", with its default parameters.

It uses only the ranks of widely spread points, so kinks, steps and small local minima do not stop
it. A generation draws λ points m + σyᵢ with yᵢ ~ N(0, C), and ranks them by loss. With weights wᵢ,
which are negative for the worse half, and ȳ the weighted mean of the better half,

    m  ← m + σȳ
    pσ ← (1 − cσ)·pσ + √(cσ(2 − cσ)μ) · C^(−½)ȳ
    σ  ← σ · exp(cσ/dσ · (‖pσ‖ / E‖N(0, I)‖ − 1))
    pc ← (1 − cc)·pc + √(cc(2 − cc)μ) · ȳ
    C  ← (1 − c₁ − cμ·Σwᵢ)·C + c₁·pc·pcᵀ + cμ·Σwᵢyᵢyᵢᵀ.

- parameters.py: λ, the weights and the learning rates
- strategy.py: the distribution and its update
- algorithm.py: generations as steps of an optimizer
- turns.py: the same, in turns with a local search
"""
