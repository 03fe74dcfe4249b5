"""plink's scaling of genotypes, and a check on their strand, from pooled counts of alleles."""

import numpy as np

from thinwire_common.arrays import Array

# An allele is opposed if it is this far to one side of a half here, and to the other elsewhere.
_OPPOSED_MARGIN = 0.15
# Populations differ, but no more in their A/T and C/G variants than in the rest. An excess of this
# many standard errors is not chance.
_STANDARD_ERRORS = 5


def standardised(copies: Array, allele_counts: Array) -> Array:
    """(copies - 2p) / sqrt(2p (1 - p)), a variant a column. A gap gets the mean, which is 0."""
    p = _frequencies(allele_counts)
    spread = np.sqrt(2 * p * (1 - p))
    weights = np.divide(1, spread, out=np.zeros_like(p), where=spread > 0)
    scaled: Array = np.nan_to_num((copies - 2 * p) * weights, copy=False)
    return scaled


def seems_on_other_strand(own: Array, pooled: Array, palindromes: Array) -> bool:
    """Whether the site's A/T and C/G variants oppose the other sites' more often than the rest."""
    others = pooled - own
    here, elsewhere = _frequencies(own) - 0.5, _frequencies(others) - 0.5
    telling = (own[1] > 0) & (others[1] > 0) & (abs(here) > _OPPOSED_MARGIN)
    telling &= abs(elsewhere) > _OPPOSED_MARGIN
    opposed = here * elsewhere < 0
    suspects, rest = opposed[telling & palindromes], opposed[telling & ~palindromes]
    if not suspects.any() or not len(rest):
        return False
    rate = opposed[telling].mean()
    error = np.sqrt(rate * (1 - rate) * (1 / len(suspects) + 1 / len(rest)))
    return bool(suspects.mean() - rest.mean() > _STANDARD_ERRORS * error and suspects.sum() > 2)


def _frequencies(allele_counts: Array) -> Array:
    frequencies: Array = allele_counts[0] / np.maximum(2 * allele_counts[1], 1)
    return frequencies
