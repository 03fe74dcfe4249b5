"""The basic sampler of Kannan, Vempala and Woodruff.

Server t holds counts a_t and F = sum_i f(sum_t a_ti). Key i is drawn with probability B_i / B,
where B_i = sum_t f(a_ti), and looked up everywhere to give its gain rho_i = f(sum_t a_ti) / B_i.
Then B rho is unbiased for F. With rho <= c, O(c / eps^2) draws of s counts each suffice for convex
f, however many keys there are.

Unlike the paper, a batch draws only from the keys that earlier batches left unsettled, and the run
stops once its interval is narrow enough.
"""

import numpy as np

from thinwire_coordinator.protocols.frequency.interval import Batch
from thinwire_coordinator.protocols.frequency.ledger import Ledger
from thinwire_coordinator.protocols.rounds import Conversation


def sample(ledger: Ledger, draws: int) -> Conversation[Batch]:
    log_settled, log_rest = ledger.log_settled, ledger.log_rest
    drawn = yield from ledger.draw(draws)
    log_gains = yield from ledger.settle(drawn, np.ones(len(drawn.keys), bool))
    return Batch(log_settled, log_rest, log_gains, drawn.repeats, ledger.log_gains)
