"""How `fss` divides eps. Each figure is a fraction of eps times the best residual.

DROPPED, UP and DOWN are aims for a first attempt, and add up to a little more than ACCEPTED. What
decides is the sum of the three losses, as estimated once the servers have examined the answer.
"""

# The directions that no site sent.
DROPPED = 0.6
# The part of that which goes to directions too weak to be worth asking for.
TOO_WEAK = 0.2
# Rounding the coresets on their way up.
UP = 0.18
# Rounding the answer on its way down.
DOWN = 0.3
# All three together. What is left over covers the error of the estimates.
ACCEPTED = 0.95

# The most for DOWN once a proof has failed.
CERTIFIED_DOWN = 0.1


def certified_up(eps: float) -> float:
    """The most for UP once a proof has failed. The bound loses the norm of the rounding error, not
    its square, so the error's energy must fall as eps squared."""
    return eps / 100
