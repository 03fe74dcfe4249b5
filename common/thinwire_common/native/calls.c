/* Products with genotypes at two bits a call, which are never unpacked.

   A byte holds one person's calls for a group of four variants, and values[v][code] is the entry
   that a code stands for. So one addition, of a line of a table with 256, does the work of four
   multiplications, and a gap or a scale costs nothing. */
#include <string.h>

#include "vectors.h"

#define PARTS (16 / LANES)
/* Mirrored in calls.py. Groups that are taken together, so that a row of y is fetched once. */
#define PANEL 4
/* The same few bytes are common in every group. Spare lines put them in different cache sets. */
#define TABLE_LINES (256 + 21)

#define REAL float
#define NAMED(name) name##_32
#include "calls.h"
#undef REAL
#undef NAMED

#define REAL double
#define NAMED(name) name##_64
#include "calls.h"

/* counts[v][code] = how many people have that code. */
int64_t calls_count(const uint8_t *calls, int64_t groups, int64_t people, int64_t (*counts)[4]) {
    for (int64_t g = 0; g < groups; g++, calls += people)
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
    return 0;
}
