/* Passes over a CSR matrix. */
#include "vectors.h"

#define MOST_VECTORS 4
#define AHEAD 16
/* A long row is added up in stretches, so that its sum keeps its digits. */
#define STRETCH 1024
/* So many rows go forward and then back, so that one operand at a time needs the second cache. */
#define TILE_ROWS 1024
#define LINE_BYTES 64

/* Mirrored in sparse.py. */
struct csr {
    int64_t rows;
    const int32_t *starts, *columns;
    const void *values;
    int64_t is_double;
};

static inline double value_of(const struct csr *a, int64_t entry) {
    return a->is_double ? ((const double *)a->values)[entry] : ((const float *)a->values)[entry];
}

/* For each column, adds to its three `sums` the number of its entries, their distances from
   `about`, and the squares of those. */
void sparse_column_sums(const struct csr *matrix, const double *about, double *restrict sums) {
    const struct csr a = *matrix;
    for (int64_t entry = a.starts[0]; entry < a.starts[a.rows]; entry++) {
        const double gap = value_of(&a, entry) - about[a.columns[entry]];
        double *own = sums + 3 * (int64_t)a.columns[entry];
        own[0] += 1, own[1] += gap, own[2] += gap * gap;
    }
}

#define REAL float
#define NAMED(name) name##_32
#include "sparse.h"
#undef REAL
#undef NAMED
#define REAL double
#define NAMED(name) name##_64
#include "sparse.h"
