/* What the entropy coder shares with the code that chooses how to use it. The structures are
   mirrored in entropy.py. */
#include <stdint.h>

#define CLASSES 32
#define MOST_LAGS 2

/* A symbol's stretch of the 24-bit range. `inverse` is (2^64 - 1) / mass. */
struct interval {
    uint64_t inverse;
    uint32_t begin, mass;
};

struct family {
    int64_t count;
    const struct interval *intervals; /* count x SYMBOLS */
    const uint8_t *buckets;           /* count x BUCKETS: the first symbol that reaches into each */
    const int32_t *lengths;           /* SYMBOLS x count: code lengths */
};

/* `choices` fills from its end, and so does the array of outliers. */
struct header {
    int64_t lag_count, class_count, word_count, choice_count, outlier_count;
    int64_t lags[MOST_LAGS], class_sizes[CLASSES];
    uint8_t choices[2 * CLASSES * CLASSES];
};

void encode_blocks(const struct family *family, const int32_t *values, int64_t rows,
                   int64_t columns, const uint8_t *row_classes, const uint8_t *column_classes,
                   int32_t *scratch, struct header *header, uint32_t *words,
                   int32_t *outliers_end);
