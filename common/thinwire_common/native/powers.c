/* Sums of powers of counts, a piece at a time. */
#include "vectors.h"

#define PARTIAL 16

SPECIALISED int64_t add_powers(const void *counts, int64_t pieces, int64_t length, double *sums,
                               const int power, const int is_whole) {
    int64_t signs = 0;
    for (int64_t piece = 0, at = 0; piece < pieces; piece++) {
        double sum[PARTIAL] = {0};
        for (int64_t end = at + length; at < end; at += PARTIAL)
            _Pragma("GCC unroll 1") for (int j = 0; j < PARTIAL; j++) {
                const double x =
                    is_whole ? ((const int64_t *)counts)[at + j] : ((const double *)counts)[at + j];
                sum[j] += x * x * (power > 2 ? x : 1) * (power > 3 ? x : 1);
                signs |= x < 0;
            }
        sums[piece] = 0;
        for (int j = 0; j < PARTIAL; j++) sums[piece] += sum[j];
    }
    return signs;
}

/* Counts are int64 or double, a piece's length is a multiple of 16, and the power is 2, 3 or 4.
   Returns whether any count is negative. */
int64_t power_sums(const void *counts, int64_t is_whole, int64_t pieces, int64_t length,
                   int64_t power, double *sums) {
#define WITH(power)                                               \
    (is_whole ? add_powers(counts, pieces, length, sums, power, 1) \
              : add_powers(counts, pieces, length, sums, power, 0))
    return power == 2 ? WITH(2) : power == 3 ? WITH(3) : WITH(4);
}
