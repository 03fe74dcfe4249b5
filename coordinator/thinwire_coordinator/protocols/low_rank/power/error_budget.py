"""How `power` divides eps. Each figure is a fraction of eps times the best residual.

ITERATION, UP and DOWN add up to 0.95. What is left over covers the error of the estimates.
"""

# The convergence still to come, and the noise of the last sketch with its long vectors' rounding.
ITERATION = 0.7
# The part of ITERATION that a typical last sketch takes. It sets the scale of all noise variances.
LAST_SKETCH = 0.4
# Rounding the last Q^T S A_t on its way up.
UP = 0.08
# Rounding the answer on its way down.
DOWN = 0.17
