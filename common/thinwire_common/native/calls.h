/* The two products of calls.c, for the type REAL. NAMED(x) gives x the type's suffix.

   A line has one entry of each of `count` vectors, in `parts` registers. Variant v is column
   columns[v] of A, or none if that is negative. Entry j of row i of the operand lies at
   i * down + j * along, and the rows of the result are `pitch` apart. */

#define PART NAMED(part)
#define ENTRIES ((int)(sizeof(PART) / sizeof(REAL)))
#define MOST_PARTS ((int)(LINE_BYTES / sizeof(PART)))
#define EACH_PART UNROLLED for (int p = 0; p < parts; p++)
/* The compiler may leave out an addition to minus zero, but not one to zero. */
#define NOTHING (-(PART){0})

typedef REAL PART __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

struct NAMED(product) {
    const REAL (*values)[4];
    const int64_t *columns;
    const REAL *operand;
    int64_t down, along, count;
    REAL *result;
    int64_t pitch;
    PART *room;
};
#define PRODUCT struct NAMED(product)

/* A row of the operand, or zeros if its number is negative. */
SPECIALISED void NAMED(read)(const PRODUCT *o, int64_t row, PART *line, const int parts) {
    EACH_PART line[p] = (PART){0};
    for (int64_t j = 0; row >= 0 && j < o->count; j++)
        ((REAL *)line)[j] = o->operand[row * o->down + j * o->along];
}

/* Adds a line to a row of the result. */
SPECIALISED void NAMED(add)(const PRODUCT *o, int64_t row, const PART *line) {
    REAL *restrict to = o->result + row * o->pitch;
    for (int64_t j = 0; j < o->count; j++) to[j] += ((const REAL *)line)[j];
}

/* What each half of a byte of a group adds to a person's row: 16 lines for each. */
SPECIALISED void NAMED(half_tables)(const PRODUCT *o, int64_t group, PART *restrict lines,
                                    const int parts) {
    PART x[4][MOST_PARTS];
    const REAL(*values)[4] = o->values + 4 * group;
    for (int v = 0; v < 4; v++) NAMED(read)(o, o->columns[4 * group + v], x[v], parts);
    for (int v = 0; v < 4; v += 2)
        UNROLLED for (int b = 0; b < 16; b++)
            EACH_PART *lines++ = values[v][b & 3] * x[v][p] + values[v + 1][b >> 2] * x[v + 1][p];
}

/* Adds the line that lies `offset` bytes into a table. */
SPECIALISED void NAMED(add_line)(PART *sum, const PART *table, size_t offset, const int parts) {
    HELD(offset);
    EACH_PART sum[p] += ((const PART *)((const char *)table + offset))[p];
}

/* y += the part of A x that comes from PANEL groups, or from one. A line stands for `bits` bits. */
SPECIALISED void NAMED(add_panel)(const struct calls *a, const PRODUCT *o, int64_t first,
                                  int64_t groups, PART *y, const int bits, const int parts) {
    const int size = bits == 8 ? BYTE_LINES : 32;
    PART *tables = o->room, halves[32 * MOST_PARTS];
    for (int g = 0; g < PANEL; g++) {
        PART *table = tables + g * size * parts, *own = bits == 8 ? halves : table;
        if (g < groups) NAMED(half_tables)(o, first + g, own, parts);
        else memset(own, 0, 32 * parts * sizeof *own);
        for (int h = 16; bits == 8 && h < 32; h++)
            UNROLLED for (int l = 0; l < 16; l++)
                EACH_PART *table++ = halves[h * parts + p] + halves[l * parts + p];
    }
    const int64_t stride = groups == PANEL ? a->stride : 0;
    const uint8_t *calls = a->bytes + first * a->stride, *end = calls + a->people;
    for (; calls < end; calls++, y += parts) {
        const uint8_t *own = calls;
        PART sum[MOST_PARTS];
        EACH_PART sum[p] = NOTHING;
        UNROLLED for (int g = 0; g < PANEL; g++) {
            if (g) own += stride;
            HELD(own);
            UNROLLED for (int shift = 0; shift < 8; shift += bits) {
                const size_t line = *own >> shift & ((1 << bits) - 1);
                const PART *table = tables + (g * size + 4 * shift) * parts;
                NAMED(add_line)(sum, table, line * parts * sizeof(PART), parts);
            }
        }
        EACH_PART y[p] += sum[p];
    }
}

/* result += A x. For each group, a table holds what any byte adds to a person's row. */
SPECIALISED void NAMED(times)(const struct calls *a, const PRODUCT *o, const int parts) {
    PART *y = o->room + PANEL * BYTE_LINES * parts;
    for (int64_t first = 0; first < a->groups;) {
        memset(y, 0, a->people * parts * sizeof *y);
        for (const int64_t stop = least(first + STRETCH, a->groups); first < stop;) {
            const int64_t groups = stop - first < PANEL ? 1 : PANEL;
            if (a->people < FEW_PEOPLE) NAMED(add_panel)(a, o, first, groups, y, 4, parts);
            else NAMED(add_panel)(a, o, first, groups, y, 8, parts);
            first += groups;
        }
        for (int64_t i = 0; i < a->people; i++) NAMED(add)(o, i, y + i * parts);
    }
}

/* The sums of four lines of y, each taken 0, 1 or 2 times. */
SPECIALISED void NAMED(digit_table)(const PART *y, PART *restrict table, const int parts) {
    EACH_PART table[p] = (PART){0};
    UNROLLED for (int i = 3, size = 1; i >= 0; i--, size *= 3)
        for (int line = size; line < 3 * size; line++)
            EACH_PART table[line * parts + p] = table[(line - size) * parts + p] + y[i * parts + p];
}

/* For each variant of some groups, the sum of the lines of y by the digits of `find_digits`. */
SPECIALISED void NAMED(digit_sums)(const struct calls *a, int64_t start, int64_t groups,
                                   uint32_t once, const uint32_t *twice, const PART *y,
                                   PART *tables, PART *sums, const int parts) {
    const int64_t stride = a->stride;
    const uint8_t *end = a->bytes + (a->groups - 1) * stride + a->people;
    memset(sums, 0, 4 * groups * parts * sizeof *sums);
    for (int64_t first = 0; first < a->people; first += BATCH) {
        for (int q = 0; q < PANEL; q++, y += 4 * parts)
            NAMED(digit_table)(y, tables + q * DIGIT_LINES * parts, parts);
        const uint8_t *calls = a->bytes + start * stride + first;
        PART *to = sums;
        uint32_t ring[RING][4][PANEL];
        for (int64_t g = 0; g < groups + LAG; g++) {
            if (g < groups) {
                const uint8_t *from = calls + g * stride;
                __builtin_prefetch((const void *)((uintptr_t)from + AHEAD * stride + BATCH - 1));
                find_digits(from, end, once, twice[g], ring[g & (RING - 1)], parts * sizeof(PART));
            }
            if (g < LAG) continue;
            const uint32_t(*offsets)[PANEL] = ring[(g - LAG) & (RING - 1)];
            UNROLLED for (int v = 0; v < 4; v++, to += parts) {
                PART sum[MOST_PARTS];
                EACH_PART sum[p] = NOTHING;
                UNROLLED for (int q = 0; q < PANEL; q++)
                    NAMED(add_line)(sum, tables + q * DIGIT_LINES * parts, offsets[v][q], parts);
                EACH_PART to[p] += sum[p];
            }
        }
    }
}

/* The code without a copy of the rarer allele, whose value is the nearer to 0. */
static inline int NAMED(usual)(const REAL values[4]) {
    const int is_turned = __builtin_fabs(values[TWO_COPIES]) < __builtin_fabs(values[NO_COPY]);
    return is_turned ? TWO_COPIES : NO_COPY;
}

/* y = the operand less its mean, with zeros after it up to a whole batch. */
SPECIALISED void NAMED(centre)(const struct calls *a, const PRODUCT *o, PART *y, PART *mean,
                               PART *rest, const int parts) {
    const int width = parts * ENTRIES;
    double sums[MOST_PARTS * ENTRIES] = {0}, rests[MOST_PARTS * ENTRIES] = {0};
    for (int64_t i = 0; i < a->people + BATCH; i++) {
        NAMED(read)(o, i < a->people ? i : -1, y + i * parts, parts);
        for (int j = 0; j < width; j++) sums[j] += ((REAL *)y)[i * width + j];
    }
    for (int j = 0; j < width; j++) ((REAL *)mean)[j] = sums[j] / a->people;
    for (int64_t i = 0; i < a->people; i++)
        for (int j = 0; j < width; j++) rests[j] += ((REAL *)y)[i * width + j] -= ((REAL *)mean)[j];
    for (int j = 0; j < width; j++) ((REAL *)rest)[j] = rests[j];
}

/* result += A^T y. A column of A is a constant, a multiple of the count of the rarer allele, and a
   multiple of its gaps. So tables for four people at a time serve every variant. The mean of y
   is multiplied apart, or the first two terms would cancel. */
SPECIALISED void NAMED(transposed_times)(const struct calls *a, const PRODUCT *o, const int parts) {
    PART *tables = o->room, *copies = tables + PANEL * DIGIT_LINES * parts;
    PART *gaps = copies + 4 * STRETCH * parts, *y = gaps + 4 * STRETCH * parts;
    PART mean[MOST_PARTS], rest[MOST_PARTS];
    NAMED(centre)(a, o, y, mean, rest, parts);
    const uint16_t *listed = a->gaps;
    for (int64_t start = 0; start < a->groups; start += STRETCH) {
        const int64_t groups = least(STRETCH, a->groups - start);
        uint32_t twice[STRETCH] = {0};
        for (int64_t v = 0; v < 4 * groups; v++) {
            const uint32_t rare = NO_COPY - NAMED(usual)(o->values[4 * start + v]);
            twice[v / 4] |= rare * EVERY_BYTE << v % 4 * 2;
        }
        NAMED(digit_sums)(a, start, groups, ONE_COPY * EVERY_CALL, twice, y, tables, copies, parts);
        if (!listed) {
            for (int64_t g = 0; g < groups; g++) twice[g] = NO_CALL * EVERY_CALL;
            NAMED(digit_sums)(a, start, groups, twice[0], twice, y, tables, gaps, parts);
        }
        for (int64_t v = 0; v < 4 * groups; v++) {
            const int64_t *counts = a->counts[4 * start + v], column = o->columns[4 * start + v];
            const REAL *values = o->values[4 * start + v], usual = values[NAMED(usual)(values)];
            PART sum[MOST_PARTS];
            EACH_PART sum[p] = NOTHING;
            if (!listed) EACH_PART sum[p] = gaps[v * parts + p];
            for (int64_t n = listed ? counts[NO_CALL] : 0; n; n--, listed++)
                EACH_PART sum[p] += y[*listed * parts + p];
            double total = 0;
            for (int code = 0; code < 4; code++) total += (double)counts[code] * values[code];
            EACH_PART sum[p] = (values[NO_CALL] - usual) * sum[p] + usual * rest[p] +
                               (values[ONE_COPY] - usual) * copies[v * parts + p] +
                               (REAL)total * mean[p];
            if (column >= 0) NAMED(add)(o, column, sum);
        }
    }
}

/* Either product, for a cache line of vectors at a time; the last lines are as short as can be. */
void NAMED(calls_product)(const struct calls *a, int64_t is_transposed, const REAL (*values)[4],
                          const int64_t *columns, const REAL *operand, int64_t down, int64_t along,
                          int64_t count, REAL *result, PART *room) {
    for (int64_t at = 0; at < count; at += MOST_PARTS * ENTRIES) {
        const int64_t now = least(count - at, MOST_PARTS * ENTRIES);
        const PRODUCT o = {values, columns, operand + at * along, down, along,
                           now, result + at, count, room};
#define WITH(parts) \
    (is_transposed ? NAMED(transposed_times)(a, &o, parts) : NAMED(times)(a, &o, parts))
        if (now <= ENTRIES) WITH(1);
        else if (MOST_PARTS > 2 && now <= 2 * ENTRIES) WITH(MOST_PARTS / 2);
        else WITH(MOST_PARTS);
    }
}

#undef PART
#undef ENTRIES
#undef MOST_PARTS
#undef EACH_PART
#undef NOTHING
#undef PRODUCT
#undef WITH
