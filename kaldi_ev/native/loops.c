/* The inner loops that NumPy cannot fuse. loops.py calls them, and names the NumPy code that each must agree with.
 *
 * Arrays are contiguous and in single precision unless their type says otherwise. Nothing here allocates, checks an
 * index or touches Python, so threads run side by side.
 *
 * It is plain C because a job then starts no later and is no larger, which Numba's compiler would make it. After a
 * change, run `pip install -e .` again.
 */
#include "vectors.h"

/* The floats in the widest vectors that the processor has, or 0 if it cannot run these loops. */
int usable_lanes(void) {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  if (__builtin_cpu_supports("avx512f")) return 16;
#endif
  return 8;
}

int interface(void) { return 2; } /* as INTERFACE in loops.py: raise both when a signature changes */

enum { PAIR = 2 * LANES, NIBBLES = 8 }; /* floats in two vectors; four-bit codes in a word */

INLINE float dot(const float *a, const float *b, size count) {
  floats even = all(0), odd = all(0);
  size i = 0;
  for (; i + PAIR <= count; i += PAIR) even += AT(a + i) * AT(b + i), odd += AT(a + i + LANES) * AT(b + i + LANES);
  float sum = across(even + odd);
  for (; i < count; i++) sum += a[i] * b[i];
  return sum;
}

INLINE void add_scaled(float *out, float weight, const float *row, size count) {
  size i = 0;
  for (; i + LANES <= count; i += LANES) AT(out + i) += weight * AT(row + i);
  for (; i < count; i++) out[i] += weight * row[i];
}

/* Writes the score table's rows (count, 2 dim + 1) for the `gaussians`. Their means move by any `offsets` (count, dim),
 * which are in the deviations of `variances`. They are scored with the `widened` variances. */
FAST void score_rows(const float *means, const float *variances, size dim, const int32_t *gaussians, size count,
                     const float *offsets, const float *widened, const float *log_peaks, float *restrict out) {
  float mean[dim];
  for (size i = 0; i < count; i++, out += 2 * dim + 1) {
    size at = gaussians[i] * dim;
    for (size d = 0; d < dim; d++)
      mean[d] = means[at + d] + (offsets ? sqrtf(variances[at + d]) * offsets[i * dim + d] : 0);
    for (size d = 0; d < dim; d++) {
      float precision = 1 / widened[at + d];
      out[d] = mean[d] * precision, out[dim + d] = -0.5f * precision;
    }
    out[2 * dim] = log_peaks[gaussians[i]] - 0.5f * dot(out, mean, dim);
  }
}

/* Adds up each pdf's `moments` (pdfs, 2 dim): the means of x and of x squared under its rows of a score `table`. */
FAST void mixture_moments(const float *table, size dim, const float *weights, const size *starts, size pdfs,
                          float *restrict moments) {
  for (size pdf = 0; pdf < pdfs; pdf++, moments += 2 * dim)
    for (size g = starts[pdf]; g < starts[pdf + 1]; g++)
      for (size d = 0; d < dim; d++) {
        float variance = -0.5f / table[g * (2 * dim + 1) + dim + d], mean = table[g * (2 * dim + 1) + d] * variance;
        moments[d] += weights[g] * mean, moments[dim + d] += weights[g] * (mean * mean + variance);
      }
}

/* out[i] = left[of_left[i]] . right[of_right[i]] */
FAST void dot_rows(const float *left, const int32_t *of_left, const float *right, const int32_t *of_right, size count,
                   size width, float *out) {
  for (size i = 0; i < count; i++) out[i] = dot(left + of_left[i] * width, right + of_right[i] * width, width);
}

/* out[to[i]] += weights[i] rows[from[i]] */
FAST void add_rows(const float *rows, const int32_t *from, const float *weights, const int32_t *to, size count,
                   size width, float *out) {
  for (size i = 0; i < count; i++) add_scaled(out + to[i] * width, weights[i], rows + from[i] * width, width);
}

/* out += the sum of weights[i] rows[from[i]], for rows of 16-bit integers */
FAST void sum_short_rows(const int16_t *rows, const int32_t *from, const float *weights, size count, size width,
                         float *restrict out) {
  size i = 0;
  for (; i + 4 <= count; i += 4) { /* four rows at once wait for memory together */
    const int16_t *a = rows + from[i] * width, *b = rows + from[i + 1] * width;
    const int16_t *c = rows + from[i + 2] * width, *d = rows + from[i + 3] * width;
    for (size j = 0; j < width; j++)
      out[j] += weights[i] * a[j] + weights[i + 1] * b[j] + weights[i + 2] * c[j] + weights[i + 3] * d[j];
  }
  for (; i < count; i++)
    for (size j = 0; j < width; j++) out[j] += weights[i] * rows[from[i] * width + j];
}

/* The E step for pdf posteriors. An entry pairs a frame with a mixture, which is `sizes` rows of `table` from `starts`.
 * Its `mass` is shared among those rows by their likelihoods. With the shares as weights, `points` (frames, dim + 1) are
 * added to the rows' `sums`, and any `precisions` (rows, dim) to the frames' `weighted`. Returns the log-likelihood.
 * `scratch` holds the largest mixture and LANES more. */
FAST double sum_mixtures(const float *table, const float *scored, const float *points, size dim, const int32_t *frames,
                         const int32_t *starts, const int32_t *sizes, const float *mass, size count,
                         const float *precisions, float *scratch, float *sums, float *weighted) {
  double log_like = 0;
  size width = 2 * dim + 1;
  for (size e = 0; e < count; e++) {
    size frame = frames[e], first = starts[e], length = sizes[e];
    float best = -INFINITY, total = 0;
    for (size g = 0; g < length; g++) {
      scratch[g] = dot(table + (first + g) * width, scored + frame * width, width);
      best = scratch[g] > best ? scratch[g] : best;
    }
    for (size g = 0; g < length; g += LANES) AT(scratch + g) = exponential(AT(scratch + g) - best);
    for (size g = 0; g < length; g++) total += scratch[g];
    log_like += (double)mass[e] * (best + logf(total));
    for (size g = 0; g < length; g++) {
      if (scratch[g] < 1e-7f) continue; /* below single precision */
      float weight = scratch[g] * (mass[e] / total);
      add_scaled(sums + (first + g) * (dim + 1), weight, points + frame * (dim + 1), dim + 1);
      if (precisions) add_scaled(weighted + frame * dim, weight, precisions + (first + g) * dim, dim);
    }
  }
  return log_like;
}

/* Packed eigenvoices, as docs/formats.md lays them out: `codes` (G, groups, dim) and `scales` (G, groups x NIBBLES).
 * `dim` is a multiple of LANES. */
INLINE floats nibble(const uint32_t *codes, int place) {
  return __builtin_convertvector((ints)(*(const words *)codes << (28 - 4 * place)) >> 28, floats);
}

INLINE floats group_scales(const uint16_t *scales) {
  typedef uint16_t halves __attribute__((vector_size(2 * LANES), aligned(1), may_alias));
  return (floats)(__builtin_convertvector(*(const halves *)scales, words) << 16);
}

/* out (count, dim) += V weights */
FAST void expand_packed(const uint32_t *codes, const uint16_t *scales, size groups, size dim, const int32_t *gaussians,
                        size count, const float *weights, float *out) {
  for (size i = 0; i < count; i++)
    for (size group = 0; group < groups; group++) {
      size at = gaussians[i] * groups + group;
      floats factors = group_scales(scales + at * NIBBLES) * AT(weights + group * NIBBLES);
      for (size d = 0; d < dim; d += LANES) {
        floats sum[2] = {AT(out + i * dim + d), all(0)};
#pragma GCC unroll 8
        for (int k = 0; k < NIBBLES; k++) sum[k % 2] += factors[k] * nibble(codes + at * dim + d, k);
        AT(out + i * dim + d) = sum[0] + sum[1];
      }
    }
}

/* out (groups x NIBBLES, LANES) += V' values, with the lanes left to add up */
FAST void project_packed(const uint32_t *codes, const uint16_t *scales, size groups, size dim, const int32_t *gaussians,
                         size count, const float *values, float *out) {
  for (size i = 0; i < count; i++)
    for (size group = 0; group < groups; group++) {
      size at = gaussians[i] * groups + group;
      floats factors = group_scales(scales + at * NIBBLES), sums[NIBBLES] = {{0}};
      for (size d = 0; d < dim; d += LANES)
#pragma GCC unroll 8
        for (int k = 0; k < NIBBLES; k++) sums[k] += AT(values + i * dim + d) * nibble(codes + at * dim + d, k);
#pragma GCC unroll 8
      for (int k = 0; k < NIBBLES; k++) AT(out + (group * NIBBLES + k) * LANES) += factors[k] * sums[k];
    }
}

/* out (count, groups x NIBBLES, dim) = V' */
FAST void unpack(const uint32_t *codes, const uint16_t *scales, size groups, size dim, const int32_t *gaussians,
                 size count, float *out) {
  for (size i = 0; i < count; i++)
    for (size group = 0; group < groups; group++, out += NIBBLES * dim) {
      size at = gaussians[i] * groups + group;
      floats factors = group_scales(scales + at * NIBBLES);
      for (size d = 0; d < dim; d += LANES)
#pragma GCC unroll 8
        for (int k = 0; k < NIBBLES; k++) AT(out + k * dim + d) = factors[k] * nibble(codes + at * dim + d, k);
    }
}

INLINE double dot_doubles(const double *a, const double *b, size count) {
  typedef double doubles __attribute__((vector_size(32), aligned(8), may_alias));
  doubles sums = {0};
  size i = 0;
  for (; i + 4 <= count; i += 4) sums += *(const doubles *)(a + i) * *(const doubles *)(b + i);
  double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
  for (; i < count; i++) sum += a[i] * b[i];
  return sum;
}

/* One sweep over the rows of a feature `transform` (dim, dim + 1). `inverse` (dim, dim) is of its square part,
 * transposed. `spreads` is (dim, dim + 1, dim + 1), and `scratch` holds 2 dim + 1. */
FAST void sweep_rows(const double *spreads, const double *centres, size dim, double frames, double *scratch,
                     double *inverse, double *transform) {
  size wide = dim + 1;
  double *cofactors = scratch, *direction = scratch + dim;
  for (size number = 0; number < dim; number++) {
    double *row = transform + number * wide;
    memcpy(cofactors, inverse + number * dim, dim * sizeof(double));
    for (size i = 0; i < wide; i++) direction[i] = dot_doubles(spreads + (number * wide + i) * wide, cofactors, dim);
    double a = dot_doubles(direction, cofactors, dim), b = dot_doubles(centres + number * wide, cofactors, dim);
    double root = sqrt(b * b + 4 * a * frames), step = ((b >= 0 ? root : -root) - b) / (2 * a);
    for (size i = 0; i < wide; i++) row[i] = centres[number * wide + i] + step * direction[i];
    for (size i = 0; i < dim; i++) {
      double change = (dot_doubles(inverse + i * dim, row, dim) - (i == number)) / (step * a + b);
      for (size j = 0; j < dim; j++) inverse[i * dim + j] -= change * cofactors[j];
    }
  }
}
