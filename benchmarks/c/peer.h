/* What the compiled peers share. Each defines `run(RUN_ARGUMENTS)`. Those of the small
 * workloads and of Hodgkin-Huxley are CUDA too, for thread.cu. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define RUN_ARGUMENTS                                                        \
    uint64_t seed, int64_t n_paths, double tol, double t1, int64_t n_jumps, \
        const double *ts, int64_t n_saves, double *saves, double *finals

#ifdef __CUDACC__
#define ROUTINE static __device__ __forceinline__
#define ENTRY ROUTINE
#define TABLE static __device__ const
#define GIVEN(type, name, shape) TABLE type name shape = name##_values
#define UNROLLED _Pragma("unroll")
/* An index that is known only at run time would move an array out of the registers. */
#define AT(index, size, i) UNROLLED for (int i = 0; i < (size); i++) if (i == (index))
#else
#define ROUTINE static inline
#define ENTRY
#define TABLE static const
#define GIVEN(type, name, shape) type name shape /* filled in by the caller */
#define UNROLLED
#define AT(index, size, i) for (int i = (index), once = 1; once; once = 0)
#endif

/* Steele, Lea and Flood's SplitMix generator. */
ROUTINE double uniform(uint64_t *state) {
    uint64_t z = *state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return ((int64_t)((z ^ z >> 31) >> 11) + 0.5) * 0x1p-53;
}

ROUTINE void finish(double *finals, int64_t path, double t, int64_t jumps) {
    finals[2 * path] = t;
    finals[2 * path + 1] = jumps;
}
