/* The choices of codec/modelled.py: lags to difference at, and classes of like magnitude. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "entropy.h"
#include "vectors.h"

#define LONGEST_LAG 256
#define SAMPLE_ROWS 16
#define SAMPLE_COLUMNS 2048
#define MOST_DAMPED 1000

static double bits(double mean_size) {
    const double m = mean_size + 1e-12;
    return (1 + m) * log2(1 + m) - m * log2(m) + m / (1 + m);
}

/* Of the row as it would be if differenced at `lag`, unless that is 0. */
static double mean_size(const int32_t *row, int64_t columns, int64_t lag) {
    const int64_t plain = lag ? lag : columns;
    int64_t sum = 0;
    for (int64_t j = 0; j < plain; j++) sum += abs(row[j]);
    for (int64_t j = plain; j < columns; j++) sum += abs(row[j] - row[j - lag]);
    return (double)sum / columns;
}

static int64_t likest_lag(const int32_t *row, int64_t height, int64_t width, int64_t pitch) {
    int64_t likeness[LONGEST_LAG + 1] = {0}, best = 1;
    const int64_t longest = least(width, LONGEST_LAG);
    int16_t damped[SAMPLE_COLUMNS + LONGEST_LAG + 32] = {0};
    for (int64_t i = 0; i < height; i++, row += pitch) {
        for (int64_t j = 0; j < width; j++) {
            const int32_t root = sqrtf(abs(row[j])), size = root < MOST_DAMPED ? root : MOST_DAMPED;
            damped[j] = row[j] < 0 ? -size : size;
        }
        for (int64_t lag = 1; lag <= longest; lag++) {
            int32_t sum = 0;
            for (int64_t j = 0; j < (width + 31) / 32 * 32; j++) sum += damped[j] * damped[j + lag];
            likeness[lag] += sum;
        }
    }
    for (int64_t lag = 1; lag <= longest; lag++)
        if (likeness[lag] > likeness[best]) best = lag;
    return best;
}

/* The values after every differencing that helps. `spare` has room for two copies of them. */
static const int32_t *differenced(const int32_t *values, int64_t rows, int64_t columns,
                                  int32_t *spare, struct header *header) {
    const int64_t height = least(rows, SAMPLE_ROWS), width = least(columns, SAMPLE_COLUMNS);
    while (header->lag_count < MOST_LAGS) {
        const int64_t lag = header->lag_count ? likest_lag(values, height, width, columns) : 1;
        double before = 0, after = 0;
        for (int64_t i = 0; i < height; i++) {
            before += bits(mean_size(values + i * columns, width, 0));
            after += bits(mean_size(values + i * columns, width, lag));
        }
        if (after > 0.95 * before) break;
        header->lags[header->lag_count++] = lag;
        for (int64_t first = 0; first < rows * columns; first += columns) {
            memcpy(spare + first, values + first, lag * sizeof *values);
            for (int64_t j = first + lag; j < first + columns; j++)
                spare[j] = values[j] - values[j - lag];
        }
        values = spare, spare += rows * columns;
    }
    return values;
}

static inline int32_t octave(double size) {
    return (union { double size; int64_t bits; }){size}.bits >> 52;
}

static void classify(const double *sizes, int64_t count, uint8_t *restrict classes) {
    int32_t lowest = INT32_MAX;
    for (int64_t i = 0; i < count; i++) {
        const int32_t own = octave(sizes[i]) ? octave(sizes[i]) : INT32_MAX;
        lowest = own < lowest ? own : lowest;
    }
    for (int64_t i = 0; i < count; i++)
        classes[i] = octave(sizes[i]) ? least(octave(sizes[i]) - lowest + 1, CLASSES - 1) : 0;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* Whether naming each column's class pays. `sizes` has room for the rows, and for the columns. */
static int classify_columns(const int32_t *values, int64_t rows, int64_t columns,
                            const double *row_means, double *restrict sizes, uint8_t *classes,
                            int64_t *members) {
    qsort(memcpy(sizes, row_means, rows * sizeof *sizes), rows, sizeof *sizes, ascending);
    const double middle = fmax((sizes[(rows - 1) / 2] + sizes[rows / 2]) / 2, 1e-9);
    memset(sizes, 0, columns * sizeof *sizes);
    for (int64_t i = 0; i < rows; i++, values += columns) {
        const double weight = 1 / fmax(row_means[i], middle);
        for (int64_t j = 0; j < columns; j++) sizes[j] += weight * abs(values[j]);
    }
    classify(sizes, columns, classes);
    double sums[CLASSES] = {0}, total = 0, with = 0, without = 0;
    for (int64_t j = 0; j < columns; j++) members[classes[j]]++, sums[classes[j]] += sizes[j];
    for (int c = 0; c < CLASSES; c++) total += sums[c];
    for (int c = 0; c < CLASSES; c++) {
        if (!members[c]) continue;
        const double mean = sums[c] / members[c] * (columns / fmax(total, 1e-30));
        with += 64 - members[c] * log2((double)members[c] / columns);
        for (int64_t i = 0; i < rows; i++) with += members[c] * bits(row_means[i] * mean);
    }
    for (int64_t i = 0; i < rows; i++) without += columns * bits(row_means[i]);
    return with < without;
}

/* `header` starts as zeros. `scratch` holds 3 * (rows + columns) + 2 * rows * columns. */
void encode_modelled(const struct family *family, const int32_t *values, int64_t rows,
                     int64_t columns, double *scratch, struct header *header, uint8_t *row_classes,
                     uint32_t *words, int32_t *outliers) {
    double *row_means = scratch, *sizes = row_means + rows;
    int32_t *spare = (int32_t *)(sizes + rows + columns);
    int32_t *room = spare + 2 * rows * columns;
    uint8_t *column_classes = (uint8_t *)(room + rows + columns + 2 * rows * columns);
    values = differenced(values, rows, columns, spare, header);
    for (int64_t i = 0; i < rows; i++) row_means[i] = mean_size(values + i * columns, columns, 0);
    classify(row_means, rows, row_classes);
    int64_t *members = header->class_sizes;
    if (rows > 1 &&
        classify_columns(values, rows, columns, row_means, sizes, column_classes, members)) {
        header->class_count = CLASSES;
        while (header->class_count > 2 && !members[header->class_count - 1]) header->class_count--;
    } else {
        memset(column_classes, 1, columns);
    }
    encode_blocks(family, values, rows, columns, row_classes, column_classes, room, header, words,
                  outliers + rows * columns);
}

/* Undoes a differencing. Sums wrap round, as NumPy's do. */
void accumulate(uint32_t *values, int64_t rows, int64_t columns, int64_t lag) {
    for (int64_t i = 0; i < rows; i++, values += columns)
        for (int64_t j = lag; j < columns; j++) values[j] += values[j - lag];
}
