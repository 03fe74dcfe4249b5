/* The widest vector of floats that this build may use. */
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* For functions whose loop bounds are constants at each call, so that sums stay in registers. */
#define SPECIALISED static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

/* On x86 a compiler would sooner load a vector again for each use, and loads are the scarcer. */
#ifdef __x86_64__
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value) (void)(value)
#endif

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
