/* A^T A for a sparse tile of rows.

   A few columns at a time are made dense, and stay in the second cache. Each entry of another
   column then adds a multiple of one of their rows, so the zeros of one factor cost nothing. */
#include <string.h>

#include "vectors.h"

/* Sums that are kept in registers. Mirrored in gram.py, at the widest vector. */
#define PARTS 8

/* The tile is in CSC form. Its columns are taken in the given order, the fullest first, so that the
   emptier of any two is the sparse factor. With column j of `half` moved to order[j], half + half^T
   gains A^T A. `panel` has room for PARTS vectors for each row. */
#define GRAM(name, real)                                                                          \
    void name(int64_t rows, int64_t columns, const int32_t *starts, const int32_t *places,        \
              const real *values, const int64_t *order, double *half, real *panel) {              \
        typedef real part __attribute__((vector_size(4 * LANES), aligned(4), may_alias));         \
        const int64_t width = PARTS * sizeof(part) / sizeof(real);                                \
        for (int64_t left = 0; left < columns; left += width) {                                   \
            const int64_t used = least(width, columns - left);                                    \
            memset(panel, 0, rows * width * sizeof(real));                                        \
            for (int64_t j = 0; j < used; j++)                                                    \
                EACH_ENTRY(order[left + j]) panel[places[entry] * width + j] += values[entry];    \
            for (int64_t i = left; i < columns; i++) {                                            \
                double *restrict to = half + order[i] * columns + left;                           \
                if (starts[order[i]] == starts[order[i] + 1]) continue;                           \
                for (int64_t j = 0; j < used; j += 8) __builtin_prefetch(to + j, 1);              \
                part sum[PARTS] = {0};                                                            \
                EACH_ENTRY(order[i]) {                                                            \
                    const part *from = (const part *)(panel + places[entry] * width);             \
                    UNROLLED for (int p = 0; p < PARTS; p++) sum[p] += values[entry] * from[p];   \
                }                                                                                 \
                real sums[PARTS * sizeof(part) / sizeof(real)];                                   \
                UNROLLED for (int p = 0; p < PARTS; p++) ((part *)sums)[p] = sum[p];              \
                /* Two columns of the same panel meet twice. */                                   \
                const double share = i < left + used ? 0.5 : 1;                                   \
                for (int64_t j = 0; j < used; j++) to[j] += share * sums[j];                      \
            }                                                                                     \
        }                                                                                         \
    }
#define EACH_ENTRY(column) \
    for (int64_t entry = starts[column], end = starts[column + 1]; entry < end; entry++)

GRAM(sparse_gram_32, float)
GRAM(sparse_gram_64, double)
