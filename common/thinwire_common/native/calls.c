/* Products with genotypes at two bits a call, which are never unpacked.

   A byte holds one person's calls for a group of four variants, and values[v][code] is the entry
   that a code stands for. Both products add lines of tables, and a line does the work of four
   multiplications for every vector. They are bound by the loads of those lines. */

/* GCC would put off the additions, and run out of registers for their addresses. */
#ifndef __clang__
#pragma GCC optimize("no-tree-ter")
#endif

#include <string.h>

#include "vectors.h"

enum { TWO_COPIES, NO_CALL, ONE_COPY, NO_COPY };

/* Tables that are read together. More save loads and stores of sums, but miss the first cache. */
#define PANEL 8
/* People whose places in the tables are worked out together, in vectors: four for each table. */
#define BATCH (4 * PANEL)
/* Places are used so many groups after they are found, so that the two kinds of work overlap. */
#define LAG 4
#define RING (2 * LAG)
/* The same few bytes are common in every group. Spare lines put them in different cache sets. */
#define BYTE_LINES (256 + 5)
#define DIGIT_LINES (3 * 3 * 3 * 3)
/* Groups that are taken together: their sums stay in the second cache, and keep their digits. */
#define STRETCH 512
/* With fewer people, looking up each half of a byte costs less than making a whole table. */
#define FEW_PEOPLE 400
/* The processor does not foresee a walk down the groups, so it is told this many ahead. */
#define AHEAD 16
#define LINE_BYTES 64
#define EVERY_BYTE 0x01010101u
#define EVERY_CALL 0x55555555u

/* Makes the compiler work a number out once, into one register. */
#define HELD(number) __asm__("" : "+r"(number))

/* Mirrored in calls.py. Some of the people of a packed array. */
struct calls {
    const uint8_t *bytes;
    int64_t stride, groups, people;
    const int64_t (*counts)[4];
    const uint16_t *gaps; /* who has no call, variant after variant; null if too many to list */
};

/* The calls of four people a word. */
typedef uint32_t words __attribute__((vector_size(4 * LANES < 32 ? 4 * LANES : 32), may_alias));

/* The lower bit of each call that has the code which `codes` has in its place. */
#define MATCHES(calls, codes) (~(((calls) ^ (codes)) | ((calls) ^ (codes)) >> 1) & EVERY_CALL)

/* Turns a group's calls for a batch about: offsets[v][q] is variant v's place in the table of the
   q-th four people. Their calls are digits in base 3: 1 for the code `once`, else 2 for `twice`. */
SPECIALISED void find_digits(const uint8_t *from, const uint8_t *end, uint32_t once, uint32_t twice,
                             uint32_t offsets[4][PANEL], const int line_bytes) {
    uint8_t copy[BATCH];
    if (__builtin_expect(end - from < BATCH, 0))
        from = memcpy(memset(copy, 0, BATCH), from, end - from);
    UNROLLED for (size_t at = 0; at < BATCH; at += sizeof(words)) {
        words calls;
        memcpy(&calls, from + at, sizeof calls);
        const words ones = MATCHES(calls, once);
        const words digits = ones | (MATCHES(calls, twice) & ~ones) << 1;
        UNROLLED for (int v = 0; v < 4; v++) {
            /* The product's top byte is the sum of the four bytes, times 27, 9, 3 and 1. */
            const words lines = (digits >> 2 * v & 3 * EVERY_BYTE) * 0x1B090301 >> 24;
            const words found = lines * line_bytes;
            memcpy(&offsets[v][at / 4], &found, sizeof found);
        }
    }
}

/* The size in bytes of the room that a product needs. */
int64_t calls_room(int64_t people) {
    return LINE_BYTES * (PANEL * BYTE_LINES + 2 * 4 * STRETCH + people + BATCH);
}

#define REAL float
#define NAMED(name) name##_32
#include "calls.h"
#undef REAL
#undef NAMED

#define REAL double
#define NAMED(name) name##_64
#include "calls.h"

/* From rows of a .bed, four for each group. Their bytes make a word, which is a 4 x 4 matrix of
   calls, and this transposes it. */
void calls_regroup(const uint8_t *rows, int64_t groups, int64_t width, uint32_t *restrict squares) {
    for (int64_t g = 0; g < groups; g++, rows += 4 * width)
        for (int64_t j = 0; j < width; j++) {
            uint32_t word = 0, differences;
            for (int v = 0; v < 4; v++) word |= (uint32_t)rows[v * width + j] << 8 * v;
            differences = (word ^ word >> 6) & 0x00CC00CC, word ^= differences | differences << 6;
            differences = (word ^ word >> 12) & 0x0000F0F0, word ^= differences | differences << 12;
            *squares++ = word;
        }
}

/* counts[v][code] = how many people have that code. */
void calls_count(const uint8_t *calls, int64_t stride, int64_t groups, int64_t people,
                 int64_t (*counts)[4]) {
    for (int64_t g = 0; g < groups; g++, calls += stride)
        for (int v = 0; v < 4; v++, counts++)
            for (int64_t start = 0; start < people; start += 224) {
                /* Short stretches, so that the sums fit in the lanes of a vector of bytes. */
                const uint8_t low = 1 << 2 * v, high = 2 * low, both = 3 * low;
                const int64_t stop = least(start + 224, people);
                uint8_t ones = 0, twos = 0, threes = 0;
                for (int64_t i = start; i < stop; i++) {
                    const uint8_t code = calls[i] & both;
                    ones += code == low, twos += code == high, threes += code == both;
                }
                (*counts)[0] += stop - start - ones - twos - threes;
                (*counts)[1] += ones, (*counts)[2] += twos, (*counts)[3] += threes;
            }
}

/* The lower bit of each missing call of at most eight people. */
SPECIALISED uint64_t missing(const uint8_t *calls, int64_t people) {
    uint64_t word = 0;
    if (people >= 8) memcpy(&word, calls, 8);
    else memcpy(&word, calls, people);
    return word & ~word >> 1 & 0x5555555555555555;
}

/* Lists the gaps. `found` has room for a number for each person. */
void calls_gaps(const struct calls *a, uint16_t *gaps, uint16_t *found) {
    const int64_t people = a->people;
    for (int64_t g = 0; g < a->groups; g++) {
        const uint8_t *calls = a->bytes + g * a->stride;
        uint16_t *next[4];
        for (int v = 0; v < 4; v++) next[v] = gaps, gaps += a->counts[4 * g + v][NO_CALL];
        /* Each eight are written down, and most written over: a branch could not be foreseen. */
        int64_t count = 0;
        for (int64_t i = 0; i < people; i += 8)
            found[count] = i, count += missing(calls + i, people - i) != 0;
        for (const uint16_t *i = found; i < found + count; i++)
            for (uint64_t bits = missing(calls + *i, people - *i); bits; bits &= bits - 1) {
                const int bit = __builtin_ctzll(bits);
                *next[bit % 8 / 2]++ = *i + bit / 8;
            }
    }
}
