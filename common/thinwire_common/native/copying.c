/* Copies a matrix of floats or doubles, laid out in any way, into rows of floats. */
#include "vectors.h"

#define SIDE 16

/* A square at a time, so that neither side's cache lines are fetched twice. */
#define COPY(type)                                                                        \
    for (int64_t top = 0; top < rows; top += SIDE)                                        \
        for (int64_t left = 0; left < columns; left += SIDE)                              \
            for (int64_t i = top; i < least(top + SIDE, rows); i++) {                     \
                const type *own = (const type *)from + i * down + left * along;           \
                float *restrict out = to + i * pitch + left;                              \
                if (left + SIDE <= columns)                                               \
                    UNROLLED for (int j = 0; j < SIDE; j++) out[j] = own[j * along];      \
                else                                                                      \
                    for (int64_t j = 0; j < columns - left; j++) out[j] = own[j * along]; \
            }

void copy_floats(const void *from, int64_t is_double, int64_t rows, int64_t columns, int64_t down,
                 int64_t along, float *to, int64_t pitch) {
    if (is_double) COPY(double) else COPY(float)
}
