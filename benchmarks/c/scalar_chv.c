/* The compiled peer: CHV for one path at a time, as a tuned native simulator runs it.
 *
 * It has Tsit5 with its last stage reused, a step size carried over jumps, the model
 * inlined, a fast generator, no allocation and no checks. ../compiled_loop.py picks the
 * workload with -D and writes tableau.h from diffrax's coefficients.
 */
#include "peer.h"
#include "tableau.h"

#if defined(GENE)
enum { NC = 2, ND = 1, CHANNELS = 1 };
TABLE double XC0[NC] = {0, 0}, XD0[ND] = {0};
ROUTINE void flow(const double *x, const double *d, double *f) {
    f[0] = 20 * d[0] - 2 * x[0];
    f[1] = 5 * x[0] - x[1];
}
ROUTINE void rates(const double *x, const double *d, double *r) {
    r[0] = d[0] == 0 ? 2 / (1 + x[1] * x[1] * (1.0 / 400)) : 1;
}
ROUTINE void jump(double *x, double *d, int channel) { d[0] = 1 - d[0]; }

#elif defined(EXAMPLE_3)
enum { NC = 1, ND = 1, CHANNELS = 1 };
TABLE double XC0[NC] = {0.05}, XD0[ND] = {0};
ROUTINE void flow(const double *x, const double *d, double *f) {
    f[0] = (d[0] == 0 ? 3 : -4) * x[0];
}
ROUTINE void rates(const double *x, const double *d, double *r) {
    r[0] = 1 / (1 + exp(5 - x[0])) + 0.1;
}
ROUTINE void jump(double *x, double *d, int channel) { d[0] = 1 - d[0]; }

#elif defined(MORRIS_LECAR)
enum { NC = 1, ND = 2, CHANNELS = 4 };
TABLE double XC0[NC] = {-0.1}, XD0[ND] = {0, 0};
ROUTINE void flow(const double *x, const double *d, double *f) {
    f[0] = 0.22 / 25 * d[0] * (3.7 - x[0]) + 0.4 / 60 * d[1] * (-0.9 - x[0]) +
           0.1 * (-0.36 - x[0]) + 0.06;
}
ROUTINE void rates(const double *x, const double *d, double *r) {
    double gating = exp(0.8 * (x[0] - 1));
    r[0] = (25 - d[0]) * 0.1 * exp(4 * (1.22 * x[0] - 1.188));
    r[1] = d[0] * 0.1;
    r[2] = (60 - d[1]) * 0.04 * gating;
    r[3] = d[1] * 0.04 / gating;
}
ROUTINE void jump(double *x, double *d, int channel) {
    AT(channel / 2, ND, i) d[i] += 1 - 2 * (channel % 2);
}

#elif defined(HAWKES)
enum { NC = 50, ND = 1, CHANNELS = 50 };
#define TEN(x) x, x, x, x, x, x, x, x, x, x
TABLE double XC0[NC] = {TEN(0.5), TEN(0.5), TEN(0.5), TEN(0.5), TEN(0.5)}, XD0[ND] = {0};
GIVEN(double, excitation, [NC][NC]);
ROUTINE void flow(const double *x, const double *d, double *f) {
    for (int i = 0; i < NC; i++) f[i] = 5 * (0.5 - x[i]);
}
ROUTINE void rates(const double *x, const double *d, double *r) {
    for (int i = 0; i < NC; i++) r[i] = x[i];
}
ROUTINE void jump(double *x, double *d, int channel) {
    for (int i = 0; i < NC; i++) x[i] += excitation[channel][i];
}

#elif defined(NEURONS)
enum { NC = 1000, ND = 1, CHANNELS = 1000 };
TABLE double XD0[ND] = {0};
static double XC0[NC];
__attribute__((constructor)) static void spread(void) {
    for (int i = 0; i < NC; i++) XC0[i] = i / (NC - 1.0);
}
ROUTINE void flow(const double *x, const double *d, double *f) {
    for (int i = 0; i < NC; i++) f[i] = 1 - x[i];
}
ROUTINE void rates(const double *x, const double *d, double *r) {
    for (int i = 0; i < NC; i++) {
        double square = x[i] * x[i], fourth = square * square;
        r[i] = 10 * fourth * fourth;
    }
}
ROUTINE void jump(double *x, double *d, int channel) {
    for (int i = 0; i < NC; i++) x[i] += 0.5 / NC;
    x[channel] = 0;
}

#elif defined(SIR)
enum { NC = 0, ND = 3, CHANNELS = 2 };
TABLE double XC0[1] = {0}, XD0[ND] = {999, 1, 0};
ROUTINE void flow(const double *x, const double *d, double *f) {}
ROUTINE void rates(const double *x, const double *d, double *r) {
    r[0] = 1e-4 * d[0] * d[1];
    r[1] = 0.01 * d[1];
}
ROUTINE void jump(double *x, double *d, int channel) {
    AT(channel, CHANNELS, i) d[i] -= 1, d[i + 1] += 1;
}
#endif

enum { N = NC + 1 }; /* xc, then the time in the CHV clock or the spent draw in time */

ROUTINE double total_rate(const double *x, const double *d, double *r) {
    double total = 0;
    rates(x, d, r);
    for (int i = 0; i < CHANNELS; i++) total += r[i];
    return total;
}

ROUTINE double field(const double *y, const double *d, int chv, double *k) {
    double r[CHANNELS], total = total_rate(y, d, r), per_w = chv ? 1 / total : 1;
    flow(y, d, k);
    for (int i = 0; i < NC; i++) k[i] *= per_w;
    k[NC] = chv ? per_w : total;
    return total;
}

/* Solve over [0, span]. Returns 0, with y unusable, if y[NC] passes `limit`. */
ROUTINE __attribute__((always_inline)) int solve(
    double *y, const double *d, int chv, double span, double limit, double tol,
    double *dt) {
    double k[7][N], z[N], rate = field(y, d, chv, k[0]), s = 0;
    double h_free = chv ? *dt * rate : *dt;
    while (s < span) {
        double h = fmin(h_free, span - s), error = 0, rate_end = rate;
#ifdef __CUDACC__
#pragma unroll
#else
#pragma GCC unroll 6
#endif
        for (int stage = 1; stage < 7; stage++) {
            for (int i = 0; i < N; i++) {
                double sum = 0;
                for (int j = 0; j < stage; j++) sum += A[stage - 1][j] * k[j][i];
                z[i] = y[i] + h * sum;
            }
            rate_end = field(z, d, chv, k[stage]);
        }
        for (int i = 0; i < N; i++) {
            double sum = 0;
            for (int j = 0; j < 7; j++) sum += B_ERROR[j] * k[j][i];
            sum *= h / (tol + tol * fmax(fabs(y[i]), fabs(z[i])));
            error += sum * sum / N;
        }
        float bounded = fmin(fmax(error, 1e-20), 1e20);
        double next = h * fminf(fmaxf(0.9f * powf(bounded, -0.1f), 0.2f), 10.0f);
        if (error <= 1) {
            if (z[NC] > limit) return 0;
            s = h < h_free ? span : s + h;
            if (h < h_free) next = fmax(next, h_free);
            memcpy(y, z, sizeof z);
            memcpy(k[0], k[6], sizeof z);
            rate = rate_end;
        }
        h_free = next;
    }
    *dt = chv ? h_free / rate : h_free;
    return 1;
}

ENTRY void run(RUN_ARGUMENTS) {
    for (int64_t path = 0; path < n_paths; path++) {
        double x[N], y[N], d[ND], r[CHANNELS], t = 0, dt = 0.01;
        double left = -log(uniform(&seed));
        int64_t jumps = 0, saved = 0;
        memcpy(x, XC0, NC * sizeof(double));
        memcpy(d, XD0, sizeof d);
        while (jumps < n_jumps) {
            double stop = saved < n_saves ? ts[saved] : t1, gap = stop - t;
            int fires;
            if (NC == 0) {
                double total = total_rate(x, d, r);
                fires = left < total * gap;
                if (fires) t += left / total;
                else left -= total * gap;
            } else {
                /* Try the clock that looks right, and the other if it overshoots. */
                fires = n_saves == 0 || total_rate(x, d, r) * gap > left;
                for (int tries = 0;; tries++, fires = !fires) {
                    double limit = tries ? 1e300 : fires ? gap : left;
                    memcpy(y, x, sizeof x);
                    y[NC] = 0;
                    if (fires ? solve(y, d, 1, left, limit, tol, &dt)
                              : solve(y, d, 0, gap, limit, tol, &dt))
                        break;
                }
                memcpy(x, y, sizeof x);
                if (fires) t += y[NC];
                else left = fmax(left - y[NC], 0.0);
            }
            if (fires) {
                int channel = 0;
                if (CHANNELS > 1) {
                    double u = total_rate(x, d, r) * uniform(&seed);
                    UNROLLED while (channel < CHANNELS - 1 && (u -= r[channel]) >= 0) channel++;
                }
                jump(x, d, channel);
                jumps++;
                left = -log(uniform(&seed));
                continue;
            }
            t = stop;
            if (saved == n_saves) break;
            double *row = saves + (path * n_saves + saved++) * (NC + ND);
            memcpy(row, x, NC * sizeof(double));
            memcpy(row + NC, d, sizeof d);
        }
        finish(finals, path, t, jumps);
    }
}
