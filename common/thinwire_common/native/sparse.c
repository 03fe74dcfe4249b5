/* Products of a CSR matrix with a few vectors. Dense rows are `width` floats, a multiple of 16. */
#include "vectors.h"

#define MOST_VECTORS 4
#define AHEAD 20
/* A long row is added up in stretches, so that its sum keeps its digits. */
#define STRETCH 1024

struct csr {
    int64_t rows;
    const int32_t *starts, *columns;
    const float *values;
};

SPECIALISED void panel(const struct csr *a, int64_t width, const float *x, const float *moved,
                       float *y, float *total, const int count) {
    const int64_t last = a->starts[a->rows] - 1;
    for (int64_t row = 0; row < a->rows; row++) {
        const int64_t begin = a->starts[row], end = a->starts[row + 1];
        vector *own = (vector *)(y + row * width), sum[MOST_VECTORS];
        UNROLLED for (int v = 0; v < count; v++) sum[v] = x ? -((const vector *)moved)[v] : own[v];
        for (int64_t first = begin; x && first < end; first += STRETCH) {
            vector part[MOST_VECTORS] = {0};
            for (int64_t entry = first; entry < least(first + STRETCH, end); entry++) {
                const int64_t soon = a->columns[least(entry + AHEAD, last)] * width;
                const vector *from = (const vector *)(x + a->columns[entry] * width);
                UNROLLED for (int v = 0; v < count; v++) {
                    __builtin_prefetch(x + soon + v * LANES);
                    part[v] += a->values[entry] * from[v];
                }
            }
            UNROLLED for (int v = 0; v < count; v++) sum[v] += part[v];
        }
        if (x) UNROLLED for (int v = 0; v < count; v++) own[v] = sum[v];
        for (int64_t entry = begin; total && entry < end; entry++) {
            const int64_t soon = a->columns[least(entry + AHEAD, last)] * width;
            vector *to = (vector *)(total + a->columns[entry] * width);
            const float value = a->values[entry];
            UNROLLED for (int v = 0; v < count; v++) {
                __builtin_prefetch(total + soon + v * LANES, 1);
                to[v] += value * sum[v];
            }
        }
    }
}

/* With x: y = A x - moved. With total: total += A^T y. */
void sparse_products(int64_t rows, const int32_t *starts, const int32_t *columns,
                     const float *values, int64_t width, const float *x, const float *moved,
                     float *y, float *total) {
    const struct csr a = {rows, starts, columns, values};
    for (int64_t at = 0; at < width; at += MOST_VECTORS * LANES) {
#define PANEL(count) \
    panel(&a, width, x ? x + at : 0, x ? moved + at : 0, y + at, total ? total + at : 0, count)
        switch ((width - at) / LANES) {
        case 1: PANEL(1); break;
        case 2: PANEL(2); break;
        case 3: PANEL(3); break;
        default: PANEL(4);
        }
    }
}
