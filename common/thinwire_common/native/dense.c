/* Passes over a dense block of any type, which is converted, shifted and scaled in the cache. */
#include "vectors.h"

#define ROWS (LANES == 16 ? 12 : 6)
/* Long dot products are added up in stretches, so that they keep their digits. */
#define STRETCH 256

enum { UINT8, INT8, UINT16, INT16, FLOAT, INT32, INT64, DOUBLE };

/* Mirrored in dense.py. A shift is of doubles if a float cannot hold the type, else of floats. */
struct block {
    const char *data;
    int64_t type, rows, columns, row_bytes;
    const void *shift;
    const float *weights;
};

#define READ(type, exact)                                                         \
    {                                                                             \
        const type *restrict from = (const type *)(a->data + row * a->row_bytes); \
        const exact *restrict shift = a->shift;                                   \
        if (shift)                                                                \
            for (int64_t j = 0; j < n; j++) PUT((exact)from[j] - shift[j]);       \
        else                                                                      \
            for (int64_t j = 0; j < n; j++) PUT(from[j]);                         \
        break;                                                                    \
    }
#define PUT(value) to[j] = adds ? to[j] + factor * (float)(value) : (float)(value)

/* Writes a shifted row to `to`, or adds a multiple of it. */
SPECIALISED void read_row(const struct block *a, int64_t row, float *restrict to, const int adds,
                          float factor) {
    const int64_t n = a->columns;
    switch (a->type) {
    case UINT8: READ(uint8_t, float)
    case INT8: READ(int8_t, float)
    case UINT16: READ(uint16_t, float)
    case INT16: READ(int16_t, float)
    case FLOAT: READ(float, float)
    case INT32: READ(int32_t, double)
    case INT64: READ(int64_t, double)
    default: READ(double, double)
    }
}

static void weigh(const struct block *a, float *restrict row) {
    const float *restrict weights = a->weights;
    for (int64_t j = 0, n = weights ? a->columns : 0; j < n; j++) row[j] *= weights[j];
}

static void convert(const struct block *a, int64_t row, float *restrict to) {
    read_row(a, row, to, 0, 0);
    weigh(a, to);
}

/* Memory still to be fetched, a line at a time, while the tile before it is multiplied. */
struct ahead {
    const char *next, *end;
};

SPECIALISED void corner(const float *a, int64_t down, int64_t along, int64_t depth, const float *b,
                        float *c, int64_t width, struct ahead *ahead, const int rows,
                        const int count) {
    vector sum[ROWS][2];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < count; v++) sum[i][v] = (vector){0};
    const char *next = ahead->next, *end = ahead->end;
    for (int64_t k = 0; k < depth; k++, a += along, b += width) {
        if (next < end) __builtin_prefetch(next, 0, 2), next += 64;
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int v = 0; v < count; v++)
                sum[i][v] += a[i * down] * ((const vector *)b)[v];
    }
    ahead->next = next;
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < count; v++) ((vector *)(c + i * width))[v] += sum[i][v];
}

/* c += a b, where a[i][k] lies at i * down + k * along. Only `used` columns of b are not zero. */
SPECIALISED void multiply(const float *a, int64_t down, int64_t along, int64_t height,
                          int64_t depth, const float *b, float *c, int64_t width, int64_t used,
                          struct ahead *ahead) {
#define CORNER(rows, count)                                                         \
    corner(a + i * down + k * along, down, along, least(STRETCH, depth - k),        \
           b + k * width + at, c + i * width + at, width, ahead, rows, count)
#define CORNERS(rows)                                                \
    for (; i + rows <= height; i += rows)                            \
        if (used - at > LANES) CORNER(rows, 2); else CORNER(rows, 1);
    for (int64_t k = 0; k < depth; k += STRETCH)
        for (int64_t at = 0; at < used; at += 2 * LANES) {
            int64_t i = 0;
            CORNERS(ROWS)
            CORNERS(4)
            CORNERS(1)
        }
}

/* With x: y = A x - moved. With total: total += A^T y. Their rows are `width` floats, a multiple
   of 16, of which `used` count. `tile` has room for `height` rows of `pitch` floats. */
void dense_products(const struct block *a, int64_t width, const float *x, const float *moved,
                    float *y, float *total, float *tile, int64_t height, int64_t pitch,
                    int64_t used) {
    const int is_ready = a->type == FLOAT && !a->shift && !a->weights;
    if (is_ready) pitch = a->row_bytes / sizeof(float);
    for (int64_t first = 0; first < a->rows; first += height, y += height * width) {
        const int64_t rows = least(height, a->rows - first);
        const int64_t following = least(first + rows + height, a->rows);
        struct ahead ahead = {a->data + (first + rows) * a->row_bytes,
                              a->data + following * a->row_bytes};
        const float *from = is_ready ? (const float *)(a->data + first * a->row_bytes) : tile;
        for (int64_t i = 0; !is_ready && i < rows; i++) convert(a, first + i, tile + i * pitch);
        if (x) {
            for (int64_t i = 0; i < rows; i++)
                for (int64_t j = 0; j < width; j++) y[i * width + j] = -moved[j];
            multiply(from, pitch, 1, rows, a->columns, x, y, width, used, &ahead);
        }
        if (total) multiply(from, 1, pitch, a->columns, rows, y, total, width, used, &ahead);
    }
}

static void add(float *restrict to, float factor, const float *restrict from, int64_t n) {
    for (int64_t j = 0; j < n; j++) to[j] += factor * from[j];
}

/* Its start, after which the processor goes on by itself. */
static inline void fetch_row(const struct block *a, int64_t row) {
    for (int64_t at = 0; at < least(a->row_bytes + 63, 1024); at += 64)
        __builtin_prefetch(a->data + row * a->row_bytes + at, 0, 2);
}

/* out = S (A - offset) for S in CSR form, with `height` rows. `sum` has room for one row of A. */
void dense_gather(const struct block *a, int64_t height, const int32_t *starts,
                  const int32_t *places, const float *values, const float *offset, float *out,
                  float *restrict sum) {
    const int64_t n = a->columns;
    for (int64_t i = 0; i < height; i++, out += n) {
        float weight = 0;
        for (int64_t j = 0; j < n; j++) sum[j] = 0;
        for (int64_t entry = starts[i]; entry < starts[i + 1]; entry++) {
            fetch_row(a, places[least(entry + 4, starts[height] - 1)]);
            read_row(a, places[entry], sum, 1, values[entry]);
            weight += values[entry];
        }
        weigh(a, sum);
        for (int64_t j = 0; j < n; j++) out[j] = sum[j] - weight * offset[j];
    }
}

/* out += S A for S in CSC form. */
void dense_scatter(const struct block *a, const int32_t *starts, const int32_t *places,
                   const float *values, float *out, float *row) {
    for (int64_t i = 0; i < a->rows; i++) {
        convert(a, i, row);
        for (int64_t entry = starts[i]; entry < starts[i + 1]; entry++)
            add(out + places[entry] * a->columns, values[entry], row, a->columns);
    }
}

#define ADD_BYTES(type)                                                         \
    for (int64_t i = 0; i < a->rows; i++) {                                     \
        const type *restrict from = (const type *)(a->data + i * a->row_bytes); \
        fetch_row(a, least(i + 4, a->rows - 1));                                \
        for (int64_t j = 0; j < n; j++) {                                       \
            sums[j] += from[j];                                                 \
            squares[j] += (uint16_t)(from[j] * from[j]);                        \
        }                                                                       \
    }

/* Adds up each column of at most 32,768 rows of bytes, and its squares. */
void byte_sums(const struct block *a, int32_t *restrict sums, int32_t *restrict squares) {
    const int64_t n = a->columns;
    if (a->type == UINT8) ADD_BYTES(uint8_t) else ADD_BYTES(int8_t)
}
