/* The words of hashing.py. */
#include <stdint.h>

#define GOLDEN 0x9E3779B97F4A7C15u

static inline uint64_t mix(uint64_t state) {
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9u;
    state = (state ^ state >> 27) * 0x94D049BB133111EBu;
    return state ^ state >> 31;
}

static inline uint64_t start_of(uint64_t seed, uint64_t key) { return mix(key * GOLDEN + seed); }

static inline uint64_t word_at(uint64_t start, uint64_t index) {
    return mix(start + (index + 1) * GOLDEN);
}
