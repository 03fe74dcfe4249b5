/* The coder of codec/class_blocks.py, word for word: ANS with 32-bit words and 24-bit masses.

   The decoder reads what a peer sent. It trusts only what modelled.py has checked: the classes of
   the rows, their sizes for the columns, the numbers of the distributions, and the shifts. */
#include "entropy.h"

#include <stdlib.h>
#include <string.h>

#define REACH 40
#define SYMBOLS (2 * REACH + 1)
#define PRECISION 24
#define WHOLE (1u << PRECISION)
#define MASK (WHOLE - 1)
#define MOST_RAW_BITS 22
#define BUCKETS 256

struct coder {
    uint64_t state;
    uint32_t *words;
    int64_t size;
};

static inline void put(struct coder *coder, struct interval symbol) {
    uint64_t state = coder->state;
    if (state >> (64 - PRECISION) >= symbol.mass)
        coder->words[coder->size++] = state, state >>= 32;
    /* Dividing is slow. This quotient is at most 1 too small, and seldom that. */
    uint64_t quotient = (unsigned __int128)state * symbol.inverse >> 64;
    while (__builtin_expect(state - quotient * symbol.mass >= symbol.mass, 0)) quotient++;
    coder->state = state + symbol.begin + quotient * (WHOLE - symbol.mass);
}

static inline int holds(struct interval symbol, const struct coder *coder) {
    return (uint32_t)(coder->state & MASK) - symbol.begin < symbol.mass;
}

static inline void take(struct coder *coder, struct interval symbol) {
    const uint64_t within = (coder->state & MASK) - symbol.begin;
    coder->state = (coder->state >> PRECISION) * symbol.mass + within;
    if (!(coder->state >> 32) && coder->size)
        coder->state = coder->state << 32 | coder->words[--coder->size];
}

/* As constriction has it: every symbol gets a mass of at least 1. */
void intervals_of(const int64_t *weights, int64_t count, struct interval *intervals) {
    int64_t total = 0, running = 0;
    for (int64_t i = 0; i < count; i++) total += weights[i];
    const double scale = (double)(WHOLE - count) / total;
    for (uint32_t i = 0, begin = 0; i < count; i++) {
        running += weights[i];
        const uint32_t end = i + 1 < count ? (uint32_t)(running * scale) + i + 1 : WHOLE;
        intervals[i] = (struct interval){UINT64_MAX / (end - begin), begin, end - begin};
        begin = end;
    }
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
        widths[31 - __builtin_clz(2u * abs(block[i]) + 1)]++;
    int width = 0;
    for (int64_t seen = widths[0]; seen <= count * 3 / 4;) seen += widths[++width];
    return width < 3 ? 0 : width - 3 > MOST_RAW_BITS ? MOST_RAW_BITS : width - 3;
}

static int best_fit(const struct family *family, const uint8_t *symbols, int64_t size) {
    /* In turn, so that a run of one symbol does not wait on one counter. */
    int32_t counts[4][SYMBOLS] = {{0}};
    for (int64_t i = 0; i < size; i++) counts[i & 3][symbols[i]]++;
    int64_t costs[256] = {0};
    for (int s = 0; s < SYMBOLS; s++) {
        const int32_t count = counts[0][s] + counts[1][s] + counts[2][s] + counts[3][s];
        const int32_t *lengths = family->lengths + s * family->count;
        for (int64_t i = 0, n = count ? family->count : 0; i < n; i++)
            costs[i] += (int64_t)count * lengths[i];
    }
    int best = 0;
    for (int i = 0; i < family->count; i++) best = costs[i] < costs[best] ? i : best;
    return best;
}

static void put_block(struct coder *stack, const struct family *family, const int32_t *block,
                      int64_t size, uint8_t *restrict symbols, struct header *header,
                      int32_t *outliers_end) {
    struct coder coder = *stack;
    const int shift = raw_bit_count(block, size), half = 1 << shift >> 1;
    int32_t widest = 0;
    for (int64_t i = 0; i < size; i++) {
        const int32_t high = (block[i] + half) >> shift;
        symbols[i] = REACH + (high < -REACH ? -REACH : high > REACH ? REACH : high);
        widest = abs(high) > widest ? abs(high) : widest;
    }
    for (int64_t i = size; widest >= REACH && i--;)
        if (abs(symbols[i] - REACH) == REACH)
            outliers_end[-++header->outlier_count] = (block[i] + half) >> shift;
    const int number = best_fit(family, symbols, size);
    uint8_t *choice = header->choices + sizeof header->choices - (header->choice_count += 2);
    choice[0] = number, choice[1] = shift;
    const uint32_t even = WHOLE >> shift;
    const uint64_t inverse = UINT64_MAX / even;
    for (int64_t i = size; shift && i--;)
        put(&coder, (struct interval){inverse, ((block[i] + half) & (2 * half - 1)) * even, even});
    const struct interval *intervals = family->intervals + number * SYMBOLS;
    for (int64_t i = size; i--;) put(&coder, intervals[symbols[i]]);
    *stack = coder;
}

/* A stack is written from its end. `scratch` holds rows + columns + 2 * rows * columns. */
void encode_blocks(const struct family *family, const int32_t *values, int64_t rows,
                   int64_t columns, const uint8_t *row_classes, const uint8_t *column_classes,
                   int32_t *scratch, struct header *header, uint32_t *words,
                   int32_t *outliers_end) {
    struct coder coder = {0, words, 0};
    int32_t *down = scratch, *across = down + rows, *block = across + columns;
    uint8_t *symbols = (uint8_t *)(block + rows * columns);
    int64_t row_ends[CLASSES], column_ends[CLASSES];
    arrange(row_classes, rows, down, row_ends);
    arrange(column_classes, columns, across, column_ends);
    for (int r = CLASSES - 1; r > 0; r--)
        for (int c = CLASSES - 1; c > 0; c--) {
            int64_t size = 0;
            for (int64_t i = row_ends[r - 1]; i < row_ends[r]; i++) {
                const int32_t *row = values + down[i] * columns;
                for (int64_t j = column_ends[c - 1]; j < column_ends[c]; j++)
                    block[size++] = row[across[j]];
            }
            if (size) put_block(&coder, family, block, size, symbols, header, outliers_end);
        }
    struct interval classes[CLASSES];
    if (header->class_count) intervals_of(header->class_sizes, header->class_count, classes);
    for (int64_t j = columns; header->class_count && j--;) put(&coder, classes[column_classes[j]]);
    for (; coder.state; coder.state >>= 32) words[coder.size++] = coder.state;
    header->word_count = coder.size;
}

static void take_classes(struct coder *stack, const int64_t *sizes, int64_t count, int64_t columns,
                         uint8_t *classes) {
    struct coder coder = *stack;
    struct interval intervals[CLASSES];
    intervals_of(sizes, count, intervals);
    for (int64_t j = 0; j < columns; j++) {
        int c = 0;
        for (int i = 1; i < count; i++) c += intervals[i].begin <= (coder.state & MASK);
        take(&coder, intervals[c]);
        classes[j] = c;
    }
    *stack = coder;
}

/* Fills `values`, which are zeros. An entry that needs an outlier gets only its low bits, and its
   place and shift are listed in `escapes`. Returns how many do, -1 if `choices` is of the wrong
   length, or -2 if words are left over. `scratch` holds rows + 2 * columns. */
int64_t decode_blocks(const struct family *family, uint32_t *words, int64_t word_count,
                      int64_t rows, int64_t columns, const uint8_t *row_classes,
                      const int64_t *class_sizes, int64_t class_count, const uint8_t *choices,
                      int64_t choice_count, int32_t *scratch, int32_t *restrict values,
                      int32_t *restrict escapes) {
    struct coder start = {0, words, word_count};
    while (start.size && !(start.state >> 32))
        start.state = start.state << 32 | words[--start.size];
    int32_t *down = scratch, *across = down + rows;
    uint8_t *column_classes = memset(across + columns, 1, columns);
    if (class_count) take_classes(&start, class_sizes, class_count, columns, column_classes);
    struct coder coder = start;
    int64_t row_ends[CLASSES], column_ends[CLASSES], used = 0, escaped = 0;
    arrange(row_classes, rows, down, row_ends);
    arrange(column_classes, columns, across, column_ends);
#define EACH_PLACE                                                                \
    for (int64_t i = row_ends[r - 1], end = column_ends[c]; i < row_ends[r]; i++) \
        for (int64_t j = column_ends[c - 1], first = down[i] * columns; j < end; j++)
    for (int r = 1; r < CLASSES; r++)
        for (int c = 1; c < CLASSES; c++) {
            if (row_ends[r] == row_ends[r - 1] || column_ends[c] == column_ends[c - 1]) continue;
            if ((used += 2) > choice_count) return -1;
            const int number = choices[used - 2], shift = choices[used - 1];
            const struct interval *intervals = family->intervals + number * SYMBOLS;
            const uint8_t *buckets = family->buckets + number * BUCKETS;
            /* Guessing a zero pays only where the processor's guess would mostly be right. */
            const struct interval zero = intervals[REACH];
            const struct interval guess = zero.mass > WHOLE / 4 * 3 ? zero : (struct interval){0};
            EACH_PLACE {
                if (holds(guess, &coder)) {
                    take(&coder, guess);
                    continue;
                }
                int s = buckets[(coder.state & MASK) / (WHOLE / BUCKETS)];
                while (!holds(intervals[s], &coder)) s++;
                take(&coder, intervals[s]);
                if (s == 0 || s == 2 * REACH)
                    escapes[2 * escaped] = first + across[j], escapes[2 * escaped++ + 1] = shift;
                else
                    values[first + across[j]] = (s - REACH) * (1 << shift);
            }
            const uint32_t even = WHOLE >> shift;
            if (shift) EACH_PLACE {
                const int32_t low = (coder.state & MASK) >> (PRECISION - shift);
                take(&coder, (struct interval){0, low * even, even});
                values[first + across[j]] += low - (1 << shift >> 1);
            }
        }
    return used != choice_count ? -1 : coder.state ? -2 : escaped;
}
