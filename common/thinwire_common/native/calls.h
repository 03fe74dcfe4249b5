/* The two products of calls.c, for the type REAL. NAMED(x) gives x the type's suffix. */

typedef REAL NAMED(part) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
/* One entry of each vector: a cache line. */
typedef struct {
    NAMED(part) part[PARTS];
} NAMED(line);

#define LINE NAMED(line)
#define EACH_PART UNROLLED for (int p = 0; p < PARTS; p++)

/* y += A x. For each group, a table holds what any byte adds to a person's row. */
int64_t NAMED(calls_times)(const uint8_t *calls, int64_t stride, int64_t groups, int64_t people,
                           const REAL (*values)[4], const LINE *x, LINE *restrict y,
                           LINE (*restrict tables)[TABLE_LINES]) {
    for (int64_t first = 0; first < groups; first += PANEL, calls += PANEL * stride) {
        for (int g = 0; g < PANEL; g++, values += 4, x += 4) {
            LINE low[16], high[16];
            for (int b = 0; b < 16; b++) EACH_PART {
                low[b].part[p] = values[0][b & 3] * x[0].part[p] + values[1][b >> 2] * x[1].part[p];
                high[b].part[p] = values[2][b & 3] * x[2].part[p] + values[3][b >> 2] * x[3].part[p];
            }
            for (int h = 0; h < 16; h++)
                UNROLLED for (int l = 0; l < 16; l++)
                    EACH_PART tables[g][16 * h + l].part[p] = high[h].part[p] + low[l].part[p];
        }
        for (int64_t i = 0; i < people; i++) {
            const LINE *found[PANEL];
            UNROLLED for (int g = 0; g < PANEL; g++) found[g] = &tables[g][calls[g * stride + i]];
            EACH_PART {
                NAMED(part) sum = found[0]->part[p];
                UNROLLED for (int g = 1; g < PANEL; g++) sum += found[g]->part[p];
                y[i].part[p] += sum;
            }
        }
    }
    return 0;
}

/* total = A^T y. For each group, the rows of y are first added up by the byte of their person. */
int64_t NAMED(calls_transposed_times)(const uint8_t *calls, int64_t stride, int64_t groups,
                                      int64_t people, const REAL (*values)[4], const LINE *y,
                                      LINE *restrict total, LINE (*restrict tables)[TABLE_LINES]) {
    memset(tables, 0, PANEL * sizeof *tables);
    for (int64_t first = 0; first < groups; first += PANEL, calls += PANEL * stride) {
        for (int64_t i = 0; i < people; i++) {
            LINE *found[PANEL];
            NAMED(part) row[PARTS];
            EACH_PART row[p] = y[i].part[p];
            UNROLLED for (int g = 0; g < PANEL; g++) found[g] = &tables[g][calls[g * stride + i]];
            UNROLLED for (int g = 0; g < PANEL; g++) EACH_PART found[g]->part[p] += row[p];
        }
        for (int g = 0; g < PANEL; g++, values += 4, total += 4) EACH_PART {
            NAMED(part) low[16] = {0}, high[16], sum[4] = {0};
            for (int h = 0; h < 16; h++) {
                NAMED(part) across = {0};
                UNROLLED for (int l = 0; l < 16; l++) {
                    const NAMED(part) held = tables[g][16 * h + l].part[p];
                    tables[g][16 * h + l].part[p] = (NAMED(part)){0};
                    low[l] += held, across += held;
                }
                high[h] = across;
            }
            for (int b = 0; b < 16; b++) {
                sum[0] += values[0][b & 3] * low[b], sum[1] += values[1][b >> 2] * low[b];
                sum[2] += values[2][b & 3] * high[b], sum[3] += values[3][b >> 2] * high[b];
            }
            for (int v = 0; v < 4; v++) total[v].part[p] = sum[v];
        }
    }
    return 0;
}

#undef LINE
#undef EACH_PART
