/* Sparse sign sketches, drawn as in sketch.py. */
#include "hashing.h"
#include "vectors.h"

#define KEYS 64
#define MOST_BANDS 64

/* The row and the sign of the entry that each of a few keys has in each band. */
struct drawn {
    int32_t rows[MOST_BANDS][KEYS], signs[MOST_BANDS][KEYS];
};

static void draw(struct drawn *restrict drawn, uint64_t seed, int64_t size, int64_t bands,
                 const int64_t *keys, int64_t count) {
    uint64_t starts[KEYS] = {0}, words[KEYS];
    for (int64_t i = 0; i < count; i++) starts[i] = start_of(seed, keys[i]);
    for (int64_t band = 0; band < bands; band++) {
        const uint32_t first = band * size / bands, height = (band + 1) * size / bands - first;
        if (band % 2)
            for (int i = 0; i < KEYS; i++) words[i] >>= 32;
        else
            for (int i = 0; i < KEYS; i++) words[i] = word_at(starts[i], band / 2);
        for (int i = 0; i < KEYS; i++) {
            drawn->rows[band][i] = first + ((words[i] & 0xFFFFFFFF) * height >> 32);
            drawn->signs[band][i] = 1 - 2 * (int32_t)(words[i] & 1);
        }
    }
}

void sketch_entries(uint64_t seed, int64_t size, int64_t bands, const int64_t *keys, int64_t length,
                    int32_t *restrict rows, int8_t *restrict signs) {
    struct drawn drawn;
    for (int64_t first = 0; first < length; first += KEYS) {
        const int64_t count = least(KEYS, length - first);
        draw(&drawn, seed, size, bands, keys + first, count);
        for (int64_t i = 0; i < count; i++)
            for (int64_t band = 0; band < bands; band++)
                *rows++ = drawn.rows[band][i], *signs++ = drawn.signs[band][i];
    }
}

/* With x: y = S^T x. With total: total += S y. Their rows are `width` floats, a multiple of 16. */
void sketch_products(uint64_t seed, int64_t size, int64_t bands, const int64_t *keys,
                     int64_t length, int64_t width, const float *x, const float *moved, float *y,
                     float *total) {
    const float entry = 1 / __builtin_sqrt(bands);
    struct drawn drawn;
    for (int64_t first = 0; first < length; first += KEYS) {
        const int64_t count = least(KEYS, length - first);
        draw(&drawn, seed, size, bands, keys + first, count);
        for (int64_t i = 0; i < count; i++, y += width)
            for (int64_t at = 0; at < width; at += LANES) {
                vector *own = (vector *)(y + at), sum = {0};
                for (int64_t band = 0; x && band < bands; band++)
                    sum += (float)drawn.signs[band][i] *
                           *(const vector *)(x + drawn.rows[band][i] * width + at);
                if (x) *own = entry * sum - *(const vector *)(moved + at);
                sum = entry * *own;
                for (int64_t band = 0; total && band < bands; band++)
                    *(vector *)(total + drawn.rows[band][i] * width + at) +=
                        (float)drawn.signs[band][i] * sum;
            }
    }
}
