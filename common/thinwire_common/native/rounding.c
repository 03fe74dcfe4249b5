/* The passes of codec/rounding.py and codec/matrix.py over a matrix's entries. */
#include <math.h>

#include "hashing.h"
#include "vectors.h"

#define STRIP 256

union strip {
    uint64_t words[STRIP / 4];
    int16_t parts[STRIP];
};

static inline void draw(union strip *strip, uint64_t seed, uint64_t row, uint64_t first) {
    const uint64_t start = start_of(seed, row);
    for (uint64_t i = 0; i < STRIP / 4; i++) strip->words[i] = word_at(start, first / 4 + i);
}

/* Runs `with` on each entry `at` and its `dither`; `without` if the seed is 0. */
#define EACH_ENTRY(with, without)                                       \
    for (int64_t row = 0; row < rows; row++)                            \
        for (int64_t first = 0; first < columns; first += STRIP) {      \
            const int64_t n = least(columns - first, STRIP);            \
            union strip strip;                                          \
            int64_t at = row * columns + first;                         \
            if (!seed) {                                                \
                for (int64_t j = 0; j < n; j++, at++) without;          \
                continue;                                               \
            }                                                           \
            draw(&strip, seed, row, first);                             \
            for (int64_t j = 0; j < n; j++, at++) {                     \
                const double dither = (strip.parts[j] + 0.5) * 0x1p-16; \
                with;                                                   \
            }                                                           \
        }

void quantise(const float *restrict values, int64_t rows, int64_t columns, float factor,
              uint64_t seed, int32_t *restrict out) {
    EACH_ENTRY(out[at] = rintf((float)(values[at] * factor) + dither),
               out[at] = rintf(values[at] * factor))
}

/* Either way the values are worked out as doubles. */
#define DEQUANTISE(name, real)                                                   \
    void name(const int32_t *restrict integers, int64_t rows, int64_t columns,   \
              const double *restrict steps, uint64_t seed, real *restrict out) { \
        EACH_ENTRY(out[at] = (integers[at] - dither) * steps[row],               \
                   out[at] = integers[at] * steps[row])                          \
    }

DEQUANTISE(dequantise_32, float)
DEQUANTISE(dequantise_64, double)

static double sum_of(const float *parts) {
    double sum = 0;
    for (int j = 0; j < STRIP; j++) sum += parts[j];
    return sum;
}

/* The energy of the error, in the finest steps, when those are widened. */
static double widened_error(const float *large, int64_t count, int64_t widening) {
    const float factor = exp2(widening / 8.0);
    float parts[STRIP] = {0};
    for (int64_t first = 0; first < count; first += STRIP, large += STRIP)
        for (int64_t j = 0; j < least(count - first, STRIP); j++) {
            const float ratio = large[j] / factor, error = ratio - rintf(ratio);
            parts[j] += error * error;
        }
    return sum_of(parts) * factor * factor;
}

/* Less than `most`, and 0 if more than `crowd` entries round to something. `large` has room for
   all the entries. */
int64_t widening(const float *values, int64_t count, int64_t crowd, int64_t most,
                 float *restrict large) {
    int64_t found = 0;
    double room = count / 12.0;
    float parts[STRIP] = {0};
    for (int64_t first = 0; first < count; first += STRIP, values += STRIP) {
        const int64_t n = least(count - first, STRIP);
        int any = 0;
        for (int64_t j = 0; j < n; j++) {
            parts[j] += fabsf(values[j]) < 0.5f ? values[j] * values[j] : 0;
            any |= fabsf(values[j]) >= 0.5f;
        }
        for (int64_t j = 0; any && j < n; j++)
            large[found] = values[j], found += fabsf(values[j]) >= 0.5f;
    }
    if (found > crowd) return 0;
    room -= sum_of(parts);
    int64_t low = 0, high = widened_error(large, found, 1) <= room ? most : 1;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        *(widened_error(large, found, middle) <= room ? &low : &high) = middle;
    }
    return low;
}
