/* The loops that score a model's Gaussians on many frames. score_loops.py calls them.
 * The rules of loops.c hold here too.
 *
 * A `table` has a row of `width` coefficients for each Gaussian, and a frame's score is its product with that row.
 * `starts` has each pdf's first row, and then the number of rows.
 */
#include "vectors.h"

#ifdef WIDE
#define NAMED(name) wide_##name
#else
#define NAMED(name) name
#endif

/* Columns in a panel; rows that are multiplied in registers; Gaussians whose scores stay in the cache. */
enum { PANEL = 2 * LANES, ROWS = 6, CHUNK = 96 };

/* Multiplies `count` rows of `matrix`, the first or else those `listed`, with `panel` (width, PANEL). Only its first
 * `vectors` x LANES columns are used. The rows of the product lie `stride` apart in `out`. */
INLINE void multiply(const float *matrix, const int32_t *listed, size count, size width, const float *panel,
                     int vectors, float *out, size stride) {
  for (size first = 0; first < count; first += ROWS) {
    const float *row[ROWS];
    floats low[ROWS], high[ROWS];
    size at[ROWS];
#pragma GCC unroll 6
    for (int r = 0; r < ROWS; r++) {
      at[r] = first + r < count ? first + r : count - 1;
      row[r] = matrix + (listed ? listed[at[r]] : at[r]) * width, low[r] = high[r] = all(0);
    }
    for (size i = 0; i < width; i++) {
      floats a = AT(panel + i * PANEL), b = AT(panel + i * PANEL + LANES);
#pragma GCC unroll 6
      for (int r = 0; r < ROWS; r++) low[r] += row[r][i] * a, high[r] += row[r][i] * b;
    }
#pragma GCC unroll 6
    for (int r = 0; r < ROWS; r++) {
      AT(out + at[r] * stride) = low[r];
      if (vectors == 2) AT(out + at[r] * stride + LANES) = high[r];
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

/* Scoring every Gaussian. The frames come in `panels` (width, PANEL), so that a mixture is summed lane by lane. */

/* The log of the summed exponentials of `count` scores that lie PANEL apart, lane by lane. */
INLINE floats log_sum(const float *scores, size count) {
  floats best = AT(scores), total = all(0);
  if (count == 1) return best;
  for (size g = 1; g < count; g++) best = larger(best, AT(scores + g * PANEL));
  for (size g = 0; g < count; g++) total += exponential(AT(scores + g * PANEL) - best);
  return best + logarithm(total);
}

/* Writes each frame's log-likelihood of each pdf to `out` (panels x PANEL, pdfs).
 * `scratch` holds PANEL scores for CHUNK Gaussians, or for the largest mixture. */
FAST void NAMED(score_pdfs)(const float *table, size width, const size *starts, size pdfs, const float *frames,
                            size panels, float *scratch, float *out) {
  for (size first = 0, last; first < pdfs; first = last) {
    for (last = first + 1; last < pdfs && starts[last + 1] - starts[first] <= CHUNK;) last++;
    size count = starts[last] - starts[first];
    for (size p = 0; p < panels; p++) {
      multiply(table + starts[first] * width, 0, count, width, frames + p * width * PANEL, 2, scratch, PANEL);
      for (int half = 0; half < PANEL; half += LANES)
        for (size pdf = first; pdf < last; pdf++) {
          floats likes = log_sum(scratch + (starts[pdf] - starts[first]) * PANEL + half, starts[pdf + 1] - starts[pdf]);
          for (int lane = 0; lane < LANES; lane++) out[(p * PANEL + half + lane) * pdfs + pdf] = likes[lane];
        }
    }
  }
}

/* Each frame's best Gaussians within `beam`: `sizes` of them in `chosen` and `kept`, both (panels x PANEL, most).
 * `scratch` is (count, PANEL). */
FAST void NAMED(select_gaussians)(const float *table, size count, size width, const float *frames, size panels,
                                  size most, double beam, float *scratch, float *kept, int32_t *chosen, size *sizes) {
  for (size p = 0; p < panels; p++) {
    multiply(table, 0, count, width, frames + p * width * PANEL, 2, scratch, PANEL);
    for (int half = 0; half < PANEL; half += LANES) {
      floats least = AT(scratch + half);
      for (size g = 1; g < count; g++) least = larger(least, AT(scratch + g * PANEL + half));
      least -= (float)beam;
      for (size g = 0; g < count; g++) {
        const float *scores = scratch + g * PANEL + half;
        if (!any(AT(scores) >= least)) continue;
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

/* Scoring a shortlist. Each pdf has its own few of the `frames` (count, width), so here its Gaussians make the panels.
 * A frame wants the pdfs whose `rough` scores (count, pdfs) reach its `least`. `scratch` holds a panel, and then each
 * frame's scores for the largest mixture and LANES more. */

/* Writes the frames that want `pdf` to `listed`, and gives their number. */
INLINE size frames_wanting(size pdf, const float *rough, size pdfs, const float *least, size count, int32_t *listed) {
  size length = 0;
  for (size frame = 0; frame < count; frame++) listed[length] = frame, length += rough[frame * pdfs + pdf] >= least[frame];
  return length;
}

/* Writes the `scores` of a `mixture` of `gaussians` rows for each of the `listed` frames. A frame's scores are padded
 * to whole vectors with a very low one, and their length is given. */
INLINE size score_mixture(const float *mixture, size gaussians, size width, const float *frames, const int32_t *listed,
                          size length, float *panel, float *scores) {
  size padded = (gaussians + LANES - 1) / LANES * LANES;
  for (size first = 0; length && first < gaussians; first += PANEL) {
    size columns = gaussians - first < PANEL ? gaussians - first : PANEL;
    if (columns < PANEL) {
      memset(panel, 0, width * PANEL * sizeof(float));
      AT(panel + (width - 1) * PANEL) = AT(panel + (width - 1) * PANEL + LANES) = all(-1e30f); /* a frame ends in 1 */
    }
    for (size g = 0; g < columns; g++)
      for (size i = 0; i < width; i++) panel[i * PANEL + g] = mixture[(first + g) * width + i];
    if (columns > LANES) multiply(frames, listed, length, width, panel, 2, scores + first, padded);
    else multiply(frames, listed, length, width, panel, 1, scores + first, padded);
  }
  return padded;
}

INLINE float largest(const float *scores, size padded) {
  floats best = AT(scores);
  for (size g = LANES; g < padded; g += LANES) best = larger(best, AT(scores + g));
  for (int half = LANES / 2; half; half /= 2)
    for (int lane = 0; lane < half; lane++) best[lane] = best[lane] > best[lane + half] ? best[lane] : best[lane + half];
  return best[0];
}

/* Replaces the `rough` scores that are wanted with the pdfs' log-likelihoods. */
FAST void NAMED(score_shortlist)(const float *table, size width, const size *starts, size pdfs, const float *frames,
                                 size count, float *rough, const float *least, float *scratch) {
  int32_t listed[count];
  float best[count + LANES], total[count + LANES], *scores = scratch + width * PANEL;
  for (size pdf = 0; pdf < pdfs; pdf++) {
    size length = frames_wanting(pdf, rough, pdfs, least, count, listed), gaussians = starts[pdf + 1] - starts[pdf];
    size padded = score_mixture(table + starts[pdf] * width, gaussians, width, frames, listed, length, scratch, scores);
    for (size i = 0; i < length; i++) best[i] = largest(scores + i * padded, padded);
    for (size i = 0; i < length; i++) {
      floats sum = all(0);
      for (size g = 0; g < padded; g += LANES) sum += exponential(AT(scores + i * padded + g) - best[i]);
      total[i] = across(sum);
    }
    AT(best + length) = AT(total + length) = all(1);
    for (size i = 0; i < length; i += LANES) AT(best + i) += logarithm(AT(total + i));
    for (size i = 0; i < length; i++) rough[listed[i] * pdfs + pdf] = best[i];
  }
}

/* As select_gaussians, among the Gaussians of the wanted pdfs. A frame's list may end in some outside the `beam`. */
FAST void NAMED(select_from_shortlist)(const float *table, size width, const size *starts, size pdfs,
                                       const float *frames, size count, const float *rough, const float *least,
                                       float *scratch, size most, double beam, float *kept, int32_t *chosen,
                                       size *sizes) {
  int32_t listed[count];
  float enough[count], *scores = scratch + width * PANEL; /* what a Gaussian must score to get into a frame's list */
  for (size frame = 0; frame < count; frame++) enough[frame] = -INFINITY;
  for (size pdf = 0; pdf < pdfs; pdf++) {
    size length = frames_wanting(pdf, rough, pdfs, least, count, listed), gaussians = starts[pdf + 1] - starts[pdf];
    size padded = score_mixture(table + starts[pdf] * width, gaussians, width, frames, listed, length, scratch, scores);
    for (size i = 0; i < length; i++) {
      size frame = listed[i];
      float *own = scores + i * padded, *list = kept + frame * most, best = largest(own, padded);
      if (best < enough[frame]) continue;
      if (best - beam > enough[frame]) enough[frame] = best - beam;
      for (size g = 0; g < gaussians; g++) {
        if (!(own[g] >= enough[frame])) continue;
        sizes[frame] = insert(list, chosen + frame * most, sizes[frame], most, own[g], starts[pdf] + g);
        if (sizes[frame] == most && list[most - 1] > enough[frame]) enough[frame] = list[most - 1];
      }
    }
  }
}
