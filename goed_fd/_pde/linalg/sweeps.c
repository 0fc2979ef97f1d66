/* Solving with L Uᵀ, both lower triangular, for a block of right-hand sides at once.
 *
 * The right-hand sides are interleaved, so an entry of a factor is read once for the whole block and applied with
 * vector instructions. Where PANEL neighbouring columns have the same rows, as most do, they are applied together.
 */
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define BLOCK_WIDTH 32
#define PANEL 4
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < count; i++)
#ifdef __AVX512VL__
#define TILE 4 /* PANEL * TILE vectors take half of the registers */
#else
#define TILE 2
#endif

typedef double Four __attribute__((vector_size(32)));

/* Compressed by column, with the diagonal first. `panel` is PANEL in each column of a panel, and otherwise 1. */
typedef struct {
    const int *start, *row;
    const double *entry;
    char *panel;
} Triangle;

void find_panels(int n, Triangle *t)
{
    for (int j = 0; j < n; j += t->panel[j]) {
        const int *rows = t->row + t->start[j], length = t->start[j + 1] - t->start[j];
        int same = length >= PANEL;
        for (int i = 1; same && i < PANEL; i++)
            same = rows[i] == j + i && t->start[j + i + 1] - t->start[j + i] == length - i
                && !memcmp(rows + i, t->row + t->start[j + i], (length - i) * sizeof(int));
        memset(t->panel + j, same ? PANEL : 1, same ? PANEL : 1);
    }
}

/* Define the two sweeps for rows of `lanes` values of type Lane. Sizes are constants, so that tiles stay in registers. */
#define SWEEP(name, Lane)                                                                                              \
    INLINE void name##_tile(const Triangle *t, int j, const int size, const int transposed, Lane *work,                \
                            const size_t stride, const int lanes)                                                      \
    {                                                                                                                  \
        const int *row = t->row + t->start[j], length = t->start[j + 1] - t->start[j];                                 \
        const double *entry[PANEL];                                                                                    \
        Lane x[PANEL][BLOCK_WIDTH / 4], other[BLOCK_WIDTH / 4];                                                        \
        EACH(i, size) {                                                                                                \
            entry[i] = t->entry + t->start[j + i] - i; /* so that entry[i][p] is in row[p] */                          \
            EACH(c, lanes) x[i][c] = work[(j + i) * stride + c];                                                       \
        }                                                                                                              \
        for (int p = size; transposed && p < length; p++)                                                              \
            EACH(i, size) EACH(c, lanes) x[i][c] -= entry[i][p] * work[row[p] * stride + c];                           \
        EACH(step, size) {                                                                                             \
            const int i = transposed ? size - 1 - step : step;                                                         \
            const double inverse = 1 / entry[i][i];                                                                    \
            EACH(k, size) if (transposed ? k > i : k < i)                                                              \
                EACH(c, lanes) x[i][c] -= (transposed ? entry[i][k] : entry[k][i]) * x[k][c];                          \
            EACH(c, lanes) work[(j + i) * stride + c] = x[i][c] *= inverse;                                            \
        }                                                                                                              \
        for (int p = size; !transposed && p < length; p++) {                                                           \
            Lane *target = work + row[p] * stride;                                                                     \
            EACH(c, lanes) other[c] = target[c];                                                                       \
            EACH(i, size) EACH(c, lanes) other[c] -= entry[i][p] * x[i][c];                                            \
            EACH(c, lanes) target[c] = other[c];                                                                       \
        }                                                                                                              \
    }                                                                                                                  \
    INLINE void name##_triangle(int n, const Triangle *t, const int transposed, Lane *work, const int lanes)           \
    {                                                                                                                  \
        const int tile = lanes < TILE ? lanes : TILE;                                                                  \
        for (int done = 0, size; done < n; done += size) {                                                             \
            size = t->panel[transposed ? n - 1 - done : done];                                                         \
            const int j = transposed ? n - done - size : done;                                                         \
            if (size == 1) name##_tile(t, j, 1, transposed, work, lanes, lanes);                                       \
            else for (int c = 0; c < lanes; c += tile) name##_tile(t, j, PANEL, transposed, work + c, lanes, tile);    \
        }                                                                                                              \
    }                                                                                                                  \
    INLINE void name(int n, const Triangle *L, const Triangle *U, void *work, const int lanes)                         \
    {                                                                                                                  \
        name##_triangle(n, L, 0, work, lanes);                                                                         \
        name##_triangle(n, U, 1, work, lanes);                                                                         \
    }

SWEEP(sweep_numbers, double)
SWEEP(sweep_fours, Four)

/* Solve for the column-major block b, whose row i is row in[i] of L and row out[i] of U.
 * `work` holds BLOCK_WIDTH * n numbers, and starts on a cache line. */
void solve(int n, const Triangle *L, const Triangle *U, const int *in, const int *out, const double *b, double *x,
           int columns, double *work)
{
    for (; columns > 0; columns -= BLOCK_WIDTH, b += (size_t)BLOCK_WIDTH * n, x += (size_t)BLOCK_WIDTH * n) {
        const size_t used = columns < BLOCK_WIDTH ? columns : BLOCK_WIDTH;
        const size_t width = used == 1 ? 1 : used <= 8 ? 8 : used <= 16 ? 16 : BLOCK_WIDTH;
        for (int i = 0; i < n; i++) {
            for (size_t c = 0; c < width && i + 8 < n; c += 8) __builtin_prefetch(work + in[i + 8] * width + c, 1);
            for (size_t c = 0; c < used; c++) work[in[i] * width + c] = b[c * n + i];
            for (size_t c = used; c < width; c++) work[in[i] * width + c] = 0.0;
        }
        if (width == 1) sweep_numbers(n, L, U, work, 1);
        else if (width == 8) sweep_fours(n, L, U, work, 2);
        else if (width == 16) sweep_fours(n, L, U, work, 4);
        else sweep_fours(n, L, U, work, 8);
        for (int first = 0; first < n; first += 64)
            for (size_t c = 0; c < used; c++)
                for (int i = first; i < n && i < first + 64; i++) x[c * n + i] = work[out[i] * width + c];
    }
}
