/* scoring.c once more, for processors with 512-bit vectors. Its functions' names then start with wide_. */
#ifdef __x86_64__
#define WIDE
#include "scoring.c"
#endif
