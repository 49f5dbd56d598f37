/* The inner loops that NumPy cannot fuse. loops.py calls them, and names the NumPy code that each must agree with.
 *
 * Arrays are contiguous and in single precision unless their type says otherwise. Nothing here allocates, checks an
 * index or touches Python, so threads run side by side. The vectors are GCC's and Clang's generic ones.
 *
 * It is plain C because a job then starts no later and is no larger, which Numba's compiler would make it. After a
 * change, run `pip install -e .` again.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __x86_64__
#define FAST __attribute__((target("avx2,fma")))
int usable(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
#define FAST
int usable(void) { return 1; }
#endif
#define INLINE static inline __attribute__((always_inline)) FAST

int interface(void) { return 2; } /* as INTERFACE in loops.py: raise both when a signature changes */

/* Floats in a vector; frames in a panel; Gaussians scored in registers, and in cache; four-bit codes in a word. */
enum { LANES = 8, PANEL = 2 * LANES, ROWS = 6, CHUNK = 96, NIBBLES = 8 };
#define EXP_FLOOR -60.0f

typedef int64_t size;
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t words __attribute__((vector_size(4 * LANES), aligned(1), may_alias));
#define AT(pointer) (*(floats *)(pointer))

INLINE floats all(float x) { return (floats){x, x, x, x, x, x, x, x}; }
INLINE floats choose(ints mask, floats yes, floats no) { return (floats)((mask & (ints)yes) | (~mask & (ints)no)); }
INLINE floats larger(floats a, floats b) { return choose(a < b, b, a); } /* a NaN in `a` stays */
INLINE float across(floats v) { return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7])); }

/* exp(x) for x <= 0: a power of two from the exponent's bits, and a Taylor series for the rest. */
INLINE floats exponential(floats x) {
  x = larger(x, all(EXP_FLOOR));
  floats shifted = x * 1.44269504f + 12582912.0f; /* 1.5 * 2^23 leaves the nearest integer in the low bits */
  floats r = x - (shifted - 12582912.0f) * 0.693147181f;
  floats series = 1 + r * (1 + r * (0.5f + r * (1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f))))));
  return series * (floats)(((words)shifted + 127) << 23);
}

/* log(x) for x >= 1, or NaN: the exponent's bits, and the series of 2 atanh for a mantissa near 1. */
INLINE floats logarithm(floats x) {
  ints power = ((ints)(x * 1.41421356f) >> 23) - 127;
  floats mantissa = (floats)((words)x - ((words)power << 23)), z = (mantissa - 1) / (mantissa + 1), s = z * z;
  floats series = z * (2 + s * (2 / 3.0f + s * (2 / 5.0f + s * (2 / 7.0f))));
  return __builtin_convertvector(power, floats) * 0.693147181f + series + (x - x);
}

INLINE float dot(const float *a, const float *b, size count) {
  floats even = all(0), odd = all(0);
  size i = 0;
  for (; i + PANEL <= count; i += PANEL) even += AT(a + i) * AT(b + i), odd += AT(a + i + LANES) * AT(b + i + LANES);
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

/* out (count, PANEL) = table (count, width) x panel (width, PANEL). ROWS rows at a time stay in registers. */
INLINE void score_panel(const float *table, size count, size width, const float *panel, float *out) {
  for (size first = 0; first < count; first += ROWS) {
    const float *row[ROWS];
    floats low[ROWS], high[ROWS];
    size at[ROWS];
#pragma GCC unroll 6
    for (int r = 0; r < ROWS; r++) {
      at[r] = first + r < count ? first + r : count - 1;
      row[r] = table + at[r] * width, low[r] = high[r] = all(0);
    }
    for (size i = 0; i < width; i++) {
      floats a = AT(panel + i * PANEL), b = AT(panel + i * PANEL + LANES);
#pragma GCC unroll 6
      for (int r = 0; r < ROWS; r++) low[r] += row[r][i] * a, high[r] += row[r][i] * b;
    }
#pragma GCC unroll 6
    for (int r = 0; r < ROWS; r++) AT(out + at[r] * PANEL) = low[r], AT(out + at[r] * PANEL + LANES) = high[r];
  }
}

/* The log of the summed exponentials of `count` scores that lie PANEL apart, lane by lane. */
INLINE floats log_sum(const float *scores, size count) {
  floats best = AT(scores), total = all(0);
  if (count == 1) return best;
  for (size g = 1; g < count; g++) best = larger(best, AT(scores + g * PANEL));
  for (size g = 0; g < count; g++) total += exponential(AT(scores + g * PANEL) - best);
  return best + logarithm(total);
}

/* Writes each pdf's log-likelihood of each frame to `out` (pdfs, panels, PANEL).
 * `scratch` holds PANEL scores for CHUNK Gaussians, or for the largest mixture. */
FAST void score_pdfs(const float *table, size width, const size *starts, size pdfs, const float *frames, size panels,
                     float *scratch, float *out) {
  for (size first = 0, last; first < pdfs; first = last) {
    for (last = first + 1; last < pdfs && starts[last + 1] - starts[first] <= CHUNK;) last++;
    for (size p = 0; p < panels; p++) {
      score_panel(table + starts[first] * width, starts[last] - starts[first], width, frames + p * width * PANEL, scratch);
      for (size pdf = first; pdf < last; pdf++)
        for (int half = 0; half < PANEL; half += LANES)
          AT(out + (pdf * panels + p) * PANEL + half) =
              log_sum(scratch + (starts[pdf] - starts[first]) * PANEL + half, starts[pdf + 1] - starts[pdf]);
    }
  }
}

/* Puts a Gaussian into a list that is sorted by falling score and at most `most` long. Gives the new length. */
INLINE size insert(float *scores, int32_t *chosen, size length, size most, float score, int32_t gaussian) {
  size at = length < most ? length++ : most - 1;
  for (; at && scores[at - 1] < score; at--) scores[at] = scores[at - 1], chosen[at] = chosen[at - 1];
  scores[at] = score, chosen[at] = gaussian;
  return length;
}

/* Each frame's best Gaussians within `beam`: `sizes` of them in `chosen` and `kept`, both (panels x PANEL, most).
 * `scratch` is (count, PANEL). */
FAST void select_gaussians(const float *table, size count, size width, const float *frames, size panels, size most,
                           double beam, float *scratch, float *kept, int32_t *chosen, size *sizes) {
  for (size p = 0; p < panels; p++) {
    score_panel(table, count, width, frames + p * width * PANEL, scratch);
    for (int half = 0; half < PANEL; half += LANES) {
      floats least = AT(scratch + half);
      for (size g = 1; g < count; g++) least = larger(least, AT(scratch + g * PANEL + half));
      least -= (float)beam;
      for (size g = 0; g < count; g++) {
        typedef int64_t pairs __attribute__((vector_size(4 * LANES)));
        const float *scores = scratch + g * PANEL + half;
        pairs near = (pairs)(AT(scores) >= least);
        if (!(near[0] | near[1] | near[2] | near[3])) continue;
        for (int lane = 0; lane < LANES; lane++) {
          if (!(scores[lane] >= least[lane])) continue;
          size frame = p * PANEL + half + lane;
          sizes[frame] = insert(kept + frame * most, chosen + frame * most, sizes[frame], most, scores[lane], g);
          if (sizes[frame] == most) least[lane] = kept[frame * most + most - 1];
        }
      }
    }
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
