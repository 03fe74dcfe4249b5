/* The routines of sparse.c that come in either precision, `REAL`. */
typedef REAL NAMED(part) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define part NAMED(part)
#define PART_SIZE (int64_t)(sizeof(part) / sizeof(REAL))
#define FETCH(rows, writes)                                                         \
    const REAL *soon = rows + columns[least(entry + AHEAD, last)] * width;          \
    UNROLLED for (int at = 0; at < count * (int)sizeof(part); at += LINE_BYTES)     \
        __builtin_prefetch((const char *)soon + at, writes)

SPECIALISED void NAMED(panel)(const struct csr *a, int64_t top, int64_t width, const REAL *x,
                              const REAL *moved, REAL *y, REAL *total, const int count) {
    const int32_t *starts = a->starts, *columns = a->columns;
    const REAL *values = a->values;
    const int64_t last = starts[a->rows] - 1, bottom = least(top + TILE_ROWS, a->rows);
    part sum[MOST_VECTORS];
    for (int64_t row = top; x && row < bottom; row++) {
        UNROLLED for (int v = 0; v < count; v++) sum[v] = -((const part *)moved)[v];
        for (int64_t entry = starts[row], end = starts[row + 1]; entry < end;) {
            part stretch[MOST_VECTORS] = {0};
            for (const int64_t stop = least(entry + STRETCH, end); entry < stop; entry++) {
                const part *from = (const part *)(x + columns[entry] * width);
                FETCH(x, 0);
                UNROLLED for (int v = 0; v < count; v++) stretch[v] += values[entry] * from[v];
            }
            UNROLLED for (int v = 0; v < count; v++) sum[v] += stretch[v];
        }
        UNROLLED for (int v = 0; v < count; v++) ((part *)(y + row * width))[v] = sum[v];
    }
    for (int64_t row = top; total && row < bottom; row++) {
        UNROLLED for (int v = 0; v < count; v++) sum[v] = ((const part *)(y + row * width))[v];
        for (int64_t entry = starts[row], end = starts[row + 1]; entry < end; entry++) {
            part *to = (part *)(total + columns[entry] * width);
            const REAL value = values[entry];
            FETCH(total, 1);
            UNROLLED for (int v = 0; v < count; v++) to[v] += value * sum[v];
        }
    }
}

/* With x: y = A x - moved. With total: total += A^T y. Their rows are `width` entries, in whole
   cache lines, of which `used` count. A's values are REAL. */
void NAMED(sparse_products)(const struct csr *a, int64_t width, const REAL *x, const REAL *moved,
                            REAL *y, REAL *total, int64_t used) {
#define PANEL(count)                                                        \
    NAMED(panel)(a, top, width, x ? x + at : 0, x ? moved + at : 0, y + at, \
                 total ? total + at : 0, count)
    for (int64_t top = 0; top < a->rows; top += TILE_ROWS)
        for (int64_t at = 0; at < used; at += MOST_VECTORS * PART_SIZE)
            switch ((used - at + PART_SIZE - 1) / PART_SIZE) {
            case 1: PANEL(1); break;
            case 2: PANEL(2); break;
            case 3: PANEL(3); break;
            default: PANEL(4);
            }
}

/* (A - shift) * weights, where only the `count` > 0 columns that are listed in `filled` and marked
   in `is_filled` are shifted. They come last in each row. `row` has room for a dense one. */
void NAMED(sparse_shifted)(const struct csr *matrix, const int64_t *filled, int64_t count,
                           const uint8_t *is_filled, const double *shift, const double *weights,
                           double *restrict row, int32_t *restrict starts,
                           int32_t *restrict columns, REAL *restrict values) {
    const struct csr a = *matrix;
    int64_t size = starts[0] = 0;
    for (int64_t i = 0; i < a.rows; starts[++i] = size) {
        for (int64_t j = 0; j < count; j++) row[filled[j]] = -shift[filled[j]];
        for (int64_t entry = a.starts[i]; entry < a.starts[i + 1]; entry++) {
            const int32_t column = columns[size] = a.columns[entry];
            row[column] += value_of(&a, entry);
            values[size] = value_of(&a, entry) * weights[column];
            size += !is_filled[column];
        }
        for (int64_t j = 0; j < count; j++, size++)
            columns[size] = filled[j], values[size] = row[filled[j]] * weights[filled[j]];
    }
}

#undef part
