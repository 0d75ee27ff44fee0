/* A compiled peer as a CUDA kernel, with a thread for each path. ../gpu.py names the
 * peer's file as PEER, and writes the run's settings and its tables into workload.h. */
#include "workload.h"

#include PEER

extern "C" __global__ void paths(const double *ts, double *saves, double *finals) {
    int64_t path = (int64_t)blockIdx.x * blockDim.x + threadIdx.x;
    if (path >= N_PATHS) return;
    /* Each path starts at a random place in the generator's one cycle. */
    uint64_t state = path * 0xd1342543de82ef95, seed = uniform(&state) * 0x1p64;
    run(seed, 1, TOLERANCE, T1, N_JUMPS, ts, N_SAVES, saves + path * N_SAVES * N_SAVED,
        finals + 2 * path);
}
