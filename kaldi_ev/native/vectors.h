/* Vectors of LANES floats, and arithmetic on them. They are GCC's and Clang's generic ones.
 *
 * A file that defines WIDE before it includes this gets 512-bit vectors, and any other gets 256-bit ones.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef WIDE
#define LANES 16
#define INSTRUCTIONS "avx512f,avx2,fma"
#else
#define LANES 8
#define INSTRUCTIONS "avx2,fma"
#endif

#ifdef __x86_64__
#define FAST __attribute__((target(INSTRUCTIONS)))
#else
#define FAST
#endif
#define INLINE static inline __attribute__((always_inline)) FAST
#define EXP_FLOOR -60.0f

typedef int64_t size;
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t words __attribute__((vector_size(4 * LANES), aligned(1), may_alias));
#define AT(pointer) (*(floats *)(pointer))

INLINE floats all(float x) { return x - (floats){0}; }
INLINE floats choose(ints mask, floats yes, floats no) { return (floats)((mask & (ints)yes) | (~mask & (ints)no)); }
INLINE floats larger(floats a, floats b) { return choose(a < b, b, a); } /* a NaN in `a` stays */

/* The sum of the lanes. */
INLINE float across(floats v) {
  for (int lane = 8; lane < LANES; lane++) v[lane - 8] += v[lane];
  return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
}

/* Whether a comparison holds in some lane. */
INLINE int any(ints mask) {
  int32_t found = 0;
  for (int lane = 0; lane < LANES; lane++) found |= mask[lane];
  return found;
}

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
