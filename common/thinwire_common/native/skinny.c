/* Products of a few long rows with many, which BLAS would spend much of its time repacking.
   A pitch is the distance between two rows, in floats. */
#include "vectors.h"

/* Sums are kept in registers, 4 by 3 vectors of them. A dot product takes so many columns at once,
   so that it keeps its digits and the few rows stay in the second cache. */
#define DOT_COLUMNS (256 * LANES)
/* A combination takes as many rows as a processor fetches well side by side, and columns for
   several pages of each. */
#define SUM_ROWS 8
#define SUM_COLUMNS 3840

/* Runs `rows(count)` from row `i` to `end`, with a constant count of at most 4. */
#define IN_FOURS(rows, i, end)                \
    for (int64_t i = 0; i < (end); i += 4)    \
        switch ((end) - i) {                  \
        case 1: rows(1); break;               \
        case 2: rows(2); break;               \
        case 3: rows(3); break;               \
        default: rows(4);                     \
        }

static inline float sum_of_lanes(vector sum) {
    typedef float quad __attribute__((vector_size(16)));
    const union { vector whole; quad parts[LANES / 4]; } lanes = {sum};
    quad total = lanes.parts[0];
    UNROLLED for (int i = 1; i < LANES / 4; i++) total += lanes.parts[i];
    return (total[0] + total[2]) + (total[1] + total[3]);
}

SPECIALISED void dots(const float *a, int64_t a_pitch, const float *b, int64_t b_pitch,
                      int64_t length, double *out, int64_t out_pitch, const int height,
                      const int width) {
    vector sum[4][3] = {0};
    for (int64_t k = 0; k < length; k += LANES) {
        vector own[3];
        UNROLLED for (int j = 0; j < width; j++) own[j] = *(const vector *)(b + j * b_pitch + k);
        UNROLLED for (int i = 0; i < height; i++) {
            vector other = *(const vector *)(a + i * a_pitch + k);
            IN_REGISTER(other);
            UNROLLED for (int j = 0; j < width; j++) sum[i][j] += other * own[j];
        }
    }
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int j = 0; j < width; j++) out[i * out_pitch + j] += sum_of_lanes(sum[i][j]);
}

/* out += a b^T, for `few` rows of a and `many` of b. */
void skinny_inner(const float *a, int64_t a_pitch, int64_t few, const float *b, int64_t b_pitch,
                  int64_t many, int64_t length, double *out) {
    const int64_t whole = length - length % LANES;
#define DOTS(height, width)                                                                     \
    dots(a + i * a_pitch + k, a_pitch, b + j * b_pitch + k, b_pitch,                            \
         least(DOT_COLUMNS, whole - k), out + i * many + j, many, height, width)
#define WITH_THREE(height) DOTS(height, 3)
#define WITH_ONE(height) DOTS(height, 1)
    for (int64_t k = 0; k < whole; k += DOT_COLUMNS) {
        int64_t j = 0;
        for (; j + 3 <= many; j += 3) IN_FOURS(WITH_THREE, i, few)
        for (; j < many; j++) IN_FOURS(WITH_ONE, i, few)
    }
    for (int64_t i = 0; i < few; i++)
        for (int64_t j = 0; j < many; j++) {
            double rest = 0;
            for (int64_t k = whole; k < length; k++)
                rest += (double)a[i * a_pitch + k] * b[j * b_pitch + k];
            out[i * many + j] += rest;
        }
}

SPECIALISED void sums(const float *c, int64_t c_pitch, const float *b, int64_t b_pitch,
                      int64_t depth, int64_t length, float *out, int64_t out_pitch, int adds,
                      const int height) {
    for (int64_t k = 0; k < length; k += 3 * LANES) {
        vector sum[4][3] = {0};
        for (int64_t j = 0; j < depth; j++) {
            const vector *from = (const vector *)(b + j * b_pitch + k);
            UNROLLED for (int i = 0; i < height; i++)
                UNROLLED for (int v = 0; v < 3; v++) sum[i][v] += c[i * c_pitch + j] * from[v];
        }
        UNROLLED for (int i = 0; i < height; i++)
            UNROLLED for (int v = 0; v < 3; v++) {
                vector *to = (vector *)(out + i * out_pitch + k) + v;
                if (adds) sum[i][v] += *to;
                *to = sum[i][v];
            }
    }
}

/* out = c b, or out += c b, for c of `height` rows and `depth` > 0 columns. */
void skinny_combine(const float *c, int64_t height, int64_t depth, const float *b, int64_t b_pitch,
                    int64_t length, float *out, int64_t out_pitch, int64_t adds) {
    const int64_t whole = length - length % (3 * LANES);
#define SUMS(rows)                                                                           \
    sums(c + i * depth + j, depth, b + j * b_pitch + k, b_pitch, least(SUM_ROWS, depth - j), \
         least(SUM_COLUMNS, whole - k), out + i * out_pitch + k, out_pitch, adds || j, rows)
    for (int64_t k = 0; k < whole; k += SUM_COLUMNS)
        for (int64_t j = 0; j < depth; j += SUM_ROWS) IN_FOURS(SUMS, i, height)
    for (int64_t i = 0; i < height; i++) {
        float sum[3 * LANES] = {0}, *to = out + i * out_pitch + whole;
        for (int64_t j = 0; j < depth; j++)
            for (int64_t k = whole; k < length; k++)
                sum[k - whole] += c[i * depth + j] * b[j * b_pitch + k];
        for (int64_t k = 0; k < length - whole; k++) to[k] = adds ? to[k] + sum[k] : sum[k];
    }
}
