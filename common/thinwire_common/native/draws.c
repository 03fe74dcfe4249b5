/* What is drawn from hashing.words: sparse sign sketches, and the dither of rounded matrices. */
#include <math.h>
#include <stdint.h>

#define GOLDEN 0x9E3779B97F4A7C15u
#define STRIP 256

static inline uint64_t mix(uint64_t state) {
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9u;
    state = (state ^ state >> 27) * 0x94D049BB133111EBu;
    return state ^ state >> 31;
}

/* For each key, the row and the sign of its entry in each of `count` bands. */
void sparse_signs(uint64_t seed, const int64_t *keys, int64_t length, const int64_t *edges,
                  int64_t count, int32_t *restrict rows, int8_t *restrict signs) {
    for (int64_t i = 0; i < length; i++) {
        uint64_t state = mix((uint64_t)keys[i] * GOLDEN + seed), word = 0;
        for (int64_t band = 0; band < count; band++) {
            word = band % 2 ? word >> 32 : mix(state += GOLDEN);
            *rows++ = edges[band] + ((word & 0xFFFFFFFF) * (edges[band + 1] - edges[band]) >> 32);
            *signs++ = 1 - 2 * (int)(word & 1);
        }
    }
}

union strip {
    uint64_t words[STRIP / 4];
    int16_t parts[STRIP];
};

static inline void draw(union strip *strip, uint64_t seed, uint64_t row, uint64_t first) {
    const uint64_t start = mix(row * GOLDEN + seed) + (first / 4 + 1) * GOLDEN;
    for (uint64_t i = 0; i < STRIP / 4; i++) strip->words[i] = mix(start + i * GOLDEN);
}

/* Runs `with` on each entry `at` and its `dither`; `without` if the seed is 0. */
#define EACH_ENTRY(with, without)                                                \
    for (int64_t row = 0; row < rows; row++)                                     \
        for (int64_t first = 0; first < columns; first += STRIP) {               \
            const int64_t n = columns - first < STRIP ? columns - first : STRIP; \
            union strip strip;                                                   \
            int64_t at = row * columns + first;                                  \
            if (!seed) {                                                         \
                for (int64_t j = 0; j < n; j++, at++) without;                   \
                continue;                                                        \
            }                                                                    \
            draw(&strip, seed, row, first);                                      \
            for (int64_t j = 0; j < n; j++, at++) {                              \
                const double dither = (strip.parts[j] + 0.5) * 0x1p-16;          \
                with;                                                            \
            }                                                                    \
        }

void quantise(const float *restrict values, int64_t rows, int64_t columns, float factor,
              uint64_t seed, int32_t *restrict out) {
    EACH_ENTRY(out[at] = rintf((float)(values[at] * factor) + dither),
               out[at] = rintf(values[at] * factor))
}

void dequantise(const int32_t *restrict integers, int64_t rows, int64_t columns,
                const double *restrict steps, uint64_t seed, double *restrict out) {
    EACH_ENTRY(out[at] = (integers[at] - dither) * steps[row], out[at] = integers[at] * steps[row])
}
