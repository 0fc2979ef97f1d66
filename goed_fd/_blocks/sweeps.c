/* Sparse triangular solves for many right-hand sides at once.
 *
 * The right-hand sides are interleaved, so each entry of a factor is read once for a whole strip of
 * columns and applied with vector instructions. Factors are compressed by column.
 */
#include <stddef.h>

#define INLINE static inline __attribute__((always_inline))
#define STRIP 32

typedef struct {
    const int *start, *row;
    double *entry, *inverse_diagonal;
} Triangle;

/* Move the diagonal out of the stored entries, so that the sweeps need not look for it. */
void split_diagonal(int n, Triangle *t)
{
    for (int j = 0; j < n; j++)
        for (int p = t->start[j]; p < t->start[j + 1]; p++)
            if (t->row[p] == j) {
                t->inverse_diagonal[j] = 1.0 / t->entry[p];
                t->entry[p] = 0.0;
            }
}

INLINE void sweep(int n, const Triangle *t, int backwards, int transposed, double *work, const int width)
{
    for (int step = 0; step < n; step++) {
        const int j = backwards ? n - 1 - step : step;
        double *own = work + (size_t)j * width, x[STRIP];
        for (int c = 0; c < width; c++) x[c] = own[c];
        if (transposed)
            for (int p = t->start[j]; p < t->start[j + 1]; p++) {
                const double entry = t->entry[p], *other = work + (size_t)t->row[p] * width;
                for (int c = 0; c < width; c++) x[c] -= entry * other[c];
            }
        for (int c = 0; c < width; c++) x[c] *= t->inverse_diagonal[j];
        if (!transposed)
            for (int p = t->start[j]; p < t->start[j + 1]; p++) {
                const double entry = t->entry[p];
                double *other = work + (size_t)t->row[p] * width;
                for (int c = 0; c < width; c++) other[c] -= entry * x[c];
            }
        for (int c = 0; c < width; c++) own[c] = x[c];
    }
}

INLINE void strip(int n, const Triangle *first, const Triangle *second, int transposed, const int *in,
                  const int *out, const double *b, double *x, int columns, double *work, const int width)
{
    for (int i = 0; i < n; i++)
        for (int c = 0; c < width; c++)
            work[(size_t)in[i] * width + c] = c < columns ? b[(size_t)c * n + i] : 0.0;
    sweep(n, first, 0, transposed, work, width);
    sweep(n, second, 1, transposed, work, width);
    for (int i = 0; i < n; i++)
        for (int c = 0; c < columns; c++) x[(size_t)c * n + i] = work[(size_t)out[i] * width + c];
}

/* Solve for the column-major block b. `work` holds STRIP * n numbers. */
void solve(int n, const Triangle *first, const Triangle *second, int transposed, const int *in, const int *out,
           const double *b, double *x, int columns, double *work)
{
    for (int done = 0; done < columns; done += STRIP, b += (size_t)STRIP * n, x += (size_t)STRIP * n) {
        const int left = columns - done < STRIP ? columns - done : STRIP;
        if (left == 1) strip(n, first, second, transposed, in, out, b, x, left, work, 1);
        else if (left <= 8) strip(n, first, second, transposed, in, out, b, x, left, work, 8);
        else if (left <= 16) strip(n, first, second, transposed, in, out, b, x, left, work, 16);
        else strip(n, first, second, transposed, in, out, b, x, left, work, STRIP);
    }
}
