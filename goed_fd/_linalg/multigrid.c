/* The passes of a multigrid cycle, and of conjugate gradients, over WIDTH interleaved columns at once.
 *
 * An entry of a matrix is read once for all the columns. The cycle only preconditions, so it is in single precision.
 */
#include <stddef.h>

#define WIDTH 16
typedef float Singles __attribute__((vector_size(4 * WIDTH), aligned(4)));
typedef double Doubles __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* out = add + weight * (right - A x), row by row. Without `right` it is add + weight * A x. Others may be NULL too. */
void relax(int n, const int *start, const int *column, const float *entry, const Singles *x, const Singles *right,
           const float *weight, const Singles *add, Singles *out)
{
    for (int i = 0; i < n; i++) {
        Singles sum = {0}, other = {0};
        int p = start[i];
        for (; p + 1 < start[i + 1]; p += 2) {
            sum += entry[p] * x[column[p]];
            other += entry[p + 1] * x[column[p + 1]];
        }
        if (p < start[i + 1]) sum += entry[p] * x[column[p]];
        sum += other;
        if (right) sum = right[i] - sum;
        if (weight) sum *= weight[i];
        out[i] = add ? add[i] + sum : sum;
    }
}

/* sums = (r . z, z . z) */
void measure(int n, const Doubles *r, const Singles *z, Doubles *sums)
{
    Doubles energy = {0}, length = {0};
    for (int i = 0; i < n; i++) {
        const Doubles wide = __builtin_convertvector(z[i], Doubles);
        energy += r[i] * wide;
        length += wide * wide;
    }
    sums[0] = energy;
    sums[1] = length;
}

/* p = z + beta p; q = A p; and *curvature = p . q */
void turn(int n, const int *start, const int *column, const double *entry, const Singles *z, const Doubles *beta,
          Doubles *p, Doubles *q, Doubles *curvature)
{
    Doubles total = {0};
    for (int i = 0; i < n; i++) p[i] = __builtin_convertvector(z[i], Doubles) + *beta * p[i];
    for (int i = 0; i < n; i++) {
        Doubles sum = {0};
        for (int k = start[i]; k < start[i + 1]; k++) sum += entry[k] * p[column[k]];
        q[i] = sum;
        total += sum * p[i];
    }
    *curvature = total;
}

/* x += alpha p; r -= alpha q; and a copy of r for the cycle */
void advance(int n, const Doubles *alpha, const Doubles *p, const Doubles *q, Doubles *x, Doubles *r, Singles *copy)
{
    for (int i = 0; i < n; i++) {
        x[i] += *alpha * p[i];
        r[i] -= *alpha * q[i];
        copy[i] = __builtin_convertvector(r[i], Singles);
    }
}
