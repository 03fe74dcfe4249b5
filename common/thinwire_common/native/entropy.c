/* The coder of codec/class_blocks.py, word for word: ANS with 32-bit words and 24-bit shares.

   The decoder reads what a peer sent. It trusts only what modelled.py has checked: the classes of
   the rows, the numbers of the distributions, and the shifts. */
#include <stdint.h>
#include <stdlib.h>

#define REACH 40
#define SYMBOLS (2 * REACH + 1)
#define CLASSES 32
#define PRECISION 24
#define MASK ((1u << PRECISION) - 1)
#define MOST_RAW_BITS 22
#define BUCKETS 256

/* Mirrored in entropy.py. */
struct family {
    int64_t count;
    const uint32_t *edges;  /* count x (SYMBOLS + 1): where each symbol's share begins */
    const uint8_t *buckets; /* count x BUCKETS: the first symbol that reaches into each */
    const int32_t *lengths; /* SYMBOLS x count: code lengths */
};

struct coder {
    uint64_t state;
    uint32_t *words;
    int64_t size;
};

static inline void put(struct coder *coder, uint32_t begin, uint32_t share, double inverse) {
    uint64_t state = coder->state;
    if (state >> (64 - PRECISION) >= share) coder->words[coder->size++] = state, state >>= 32;
    /* Dividing is slow. The quotient has at most 40 bits, so this is off by at most 1. */
    int64_t quotient = (double)(int64_t)(state >> 1) * (2 * inverse);
    int64_t rest = state - (uint64_t)quotient * share;
    while (rest < 0) quotient--, rest += share;
    while (rest >= share) quotient++, rest -= share;
    coder->state = (uint64_t)quotient << PRECISION | (begin + rest);
}

static inline void take(struct coder *coder, uint32_t begin, uint32_t share) {
    coder->state = (coder->state >> PRECISION) * share + (coder->state & MASK) - begin;
    if (!(coder->state >> 32) && coder->size)
        coder->state = coder->state << 32 | coder->words[--coder->size];
}

/* Sorts by class, stably. Class c is order[ends[c - 1]] up to order[ends[c]]. */
static void arrange(const uint8_t *classes, int64_t count, int32_t *order, int64_t *ends) {
    int64_t sizes[CLASSES] = {0}, start = 0;
    for (int64_t i = 0; i < count; i++) sizes[classes[i]]++;
    for (int c = 0; c < CLASSES; c++) ends[c] = start, start += sizes[c];
    for (int64_t i = 0; i < count; i++) order[ends[classes[i]]++] = i;
}

static int raw_bit_count(const int32_t *block, int64_t size) {
    int64_t widths[33] = {0}, count = 0, stride = size < 128 ? 1 : size / 128;
    for (int64_t i = 0; i < size; i += stride, count++)
        widths[block[i] ? 32 - __builtin_clz(abs(block[i])) : 0]++;
    int width = 0;
    for (int64_t seen = widths[0]; seen <= count * 3 / 4;) seen += widths[++width];
    return width < 3 ? 0 : width - 3 > MOST_RAW_BITS ? MOST_RAW_BITS : width - 3;
}

static inline int symbol_of(int32_t high) {
    return REACH + (high < -REACH ? -REACH : high > REACH ? REACH : high);
}

static int best_fit(const struct family *family, const int64_t *counts) {
    int64_t costs[256] = {0};
    int best = 0;
    for (int s = 0; s < SYMBOLS; s++)
        for (int64_t i = 0; counts[s] && i < family->count; i++)
            costs[i] += counts[s] * family->lengths[s * family->count + i];
    for (int i = 0; i < family->count; i++) best = costs[i] < costs[best] ? i : best;
    return best;
}

/* A stack is written from its end, so `choices` and `outliers` fill backwards too. */
static void put_block(struct coder *stack, const struct family *family, const int32_t *block,
                      int64_t size, uint8_t **choices, int32_t **outliers) {
    struct coder coder = *stack;
    const int shift = raw_bit_count(block, size), half = 1 << shift >> 1;
    int64_t counts[2][SYMBOLS] = {{0}};
    for (int64_t i = 0; i < size; i++) counts[i & 1][symbol_of((block[i] + half) >> shift)]++;
    for (int s = 0; s < SYMBOLS; s++) counts[0][s] += counts[1][s];
    const int number = best_fit(family, counts[0]);
    *--*choices = shift, *--*choices = number;
    const uint32_t *edges = family->edges + number * (SYMBOLS + 1), even = 1u << (PRECISION - shift);
    for (int64_t i = size; shift && i--;)
        put(&coder, ((block[i] + half) & (2 * half - 1)) * even, even, 1.0 / even);
    double inverses[SYMBOLS];
    for (int s = 0; s < SYMBOLS; s++) inverses[s] = 1.0 / (edges[s + 1] - edges[s]);
    for (int64_t i = size; i--;) {
        const int32_t high = (block[i] + half) >> shift, s = symbol_of(high);
        if (abs(high) >= REACH) *--*outliers = high;
        put(&coder, edges[s], edges[s + 1] - edges[s], inverses[s]);
    }
    *stack = coder;
}

/* `scratch` holds rows + columns + rows * columns. `sizes` gets the number of words, of bytes
   before `choices_end`, and of integers before `outliers_end`. */
void encode_blocks(const struct family *family, const int32_t *values, int64_t rows,
                   int64_t columns, const uint8_t *row_classes, const uint8_t *column_classes,
                   const uint32_t *class_edges, int32_t *scratch, uint32_t *words,
                   uint8_t *choices_end, int32_t *outliers_end, int64_t *sizes) {
    struct coder coder = {0, words, 0};
    int32_t *down = scratch, *across = down + rows, *block = across + columns;
    int32_t *outliers = outliers_end;
    uint8_t *choices = choices_end;
    int64_t row_ends[CLASSES], column_ends[CLASSES];
    arrange(row_classes, rows, down, row_ends);
    arrange(column_classes, columns, across, column_ends);
    for (int r = CLASSES - 1; r > 0; r--)
        for (int c = CLASSES - 1; c > 0; c--) {
            int64_t size = 0;
            for (int64_t i = row_ends[r - 1]; i < row_ends[r]; i++)
                for (int64_t j = column_ends[c - 1]; j < column_ends[c]; j++)
                    block[size++] = values[down[i] * columns + across[j]];
            if (size) put_block(&coder, family, block, size, &choices, &outliers);
        }
    for (int64_t j = columns; class_edges && j--;) {
        const uint32_t *edge = class_edges + column_classes[j];
        put(&coder, edge[0], edge[1] - edge[0], 1.0 / (edge[1] - edge[0]));
    }
    for (; coder.state; coder.state >>= 32) words[coder.size++] = coder.state;
    sizes[0] = coder.size, sizes[1] = choices_end - choices, sizes[2] = outliers_end - outliers;
}

/* Fills `values`, which are zeros. An entry that needs an outlier gets only its low bits, and its
   place and shift are listed in `escapes`. Returns how many do, -1 if `choices` is of the wrong
   length, or -2 if words are left over. `scratch` holds rows + 2 * columns. */
int64_t decode_blocks(const struct family *family, uint32_t *words, int64_t word_count,
                      int64_t rows, int64_t columns, const uint8_t *row_classes,
                      const uint32_t *class_edges, const uint8_t *choices, int64_t choice_count,
                      int32_t *scratch, int32_t *restrict values, int32_t *restrict escapes) {
    struct coder coder = {0, words, word_count};
    while (coder.size && !(coder.state >> 32)) coder.state = coder.state << 32 | words[--coder.size];
    int32_t *down = scratch, *across = down + rows;
    uint8_t *column_classes = (uint8_t *)(across + columns);
    for (int64_t j = 0; j < columns; j++) {
        int c = !class_edges;
        if (class_edges) {
            while (class_edges[c + 1] <= (coder.state & MASK)) c++;
            take(&coder, class_edges[c], class_edges[c + 1] - class_edges[c]);
        }
        column_classes[j] = c;
    }
    int64_t row_ends[CLASSES], column_ends[CLASSES], used = 0, escaped = 0;
    arrange(row_classes, rows, down, row_ends);
    arrange(column_classes, columns, across, column_ends);
#define EACH_PLACE                                                  \
    for (int64_t i = row_ends[r - 1]; i < row_ends[r]; i++)         \
        for (int64_t j = column_ends[c - 1], start = down[i] * columns; j < column_ends[c]; j++)
    for (int r = 1; r < CLASSES; r++)
        for (int c = 1; c < CLASSES; c++) {
            if (row_ends[r] == row_ends[r - 1] || column_ends[c] == column_ends[c - 1]) continue;
            if ((used += 2) > choice_count) return -1;
            const int number = choices[used - 2], shift = choices[used - 1];
            const uint32_t *edges = family->edges + number * (SYMBOLS + 1);
            const uint8_t *buckets = family->buckets + number * BUCKETS;
            EACH_PLACE {
                const uint32_t mark = coder.state & MASK;
                int s = buckets[mark / ((MASK + 1) / BUCKETS)];
                while (edges[s + 1] <= mark) s++;
                take(&coder, edges[s], edges[s + 1] - edges[s]);
                if (s == 0 || s == 2 * REACH)
                    escapes[2 * escaped] = start + across[j], escapes[2 * escaped++ + 1] = shift;
                else
                    values[start + across[j]] = (s - REACH) * (1 << shift);
            }
            const uint32_t even = 1u << (PRECISION - shift);
            if (shift) EACH_PLACE {
                const int32_t low = (coder.state & MASK) >> (PRECISION - shift);
                take(&coder, low * even, even);
                values[start + across[j]] += low - (1 << shift >> 1);
            }
        }
    return used != choice_count ? -1 : coder.state ? -2 : escaped;
}

/* The sum of each row's magnitudes. */
void row_sizes(const int32_t *values, int64_t rows, int64_t columns, int64_t *restrict sums) {
    for (int64_t i = 0; i < rows; i++, values += columns) {
        int64_t sum = 0;
        for (int64_t j = 0; j < columns; j++) sum += abs(values[j]);
        sums[i] = sum;
    }
}

/* Adds each column's magnitudes, with a weight for each row, to `sums`. */
void column_sizes(const int32_t *values, int64_t rows, int64_t columns, const double *weights,
                  double *restrict sums) {
    for (int64_t i = 0; i < rows; i++, values += columns)
        for (int64_t j = 0; j < columns; j++) sums[j] += weights[i] * abs(values[j]);
}
