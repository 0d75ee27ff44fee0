/* px.catalog.HodgkinHuxley by thinning. Between jumps the voltage relaxes exponentially
 * and each gate's rate is monotone in it, so the two ends of a window give a bound. */
#include "peer.h"

enum { ALPHA_N, BETA_N, ALPHA_M, BETA_M, ALPHA_H, BETA_H, GATES };

ROUTINE double ramp(double x, double decay) { return fabs(x) < 1e-6 ? 1 : x / (1 - decay); }

ROUTINE void gates(double v, double *g) {
    double tenth = exp(-(v + 40) / 10), eightieth = exp(-(v + 65) / 80);
    double fortieth = eightieth * eightieth;
    g[ALPHA_N] = 0.1 * ramp((v + 55) / 10, tenth * exp(-1.5));
    g[BETA_N] = 0.125 * eightieth;
    g[ALPHA_M] = ramp((v + 40) / 10, tenth);
    g[BETA_M] = 4 * exp(-(v + 65) / 18);
    g[ALPHA_H] = 0.07 * fortieth * fortieth;
    g[BETA_H] = 1 / (1 + tenth * exp(0.5));
}

/* How many gates of a channel in each state can make each move, and where it goes. */
TABLE int WAYS[GATES][13] = {
    {4, 3, 2, 1},
    {0, 1, 2, 3, 4},
    {0, 0, 0, 0, 0, 3, 2, 1, 0, 3, 2, 1},
    {0, 0, 0, 0, 0, 0, 1, 2, 3, 0, 1, 2, 3},
    {0, 0, 0, 0, 0, 1, 1, 1, 1},
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1}};
TABLE int SHIFT[GATES] = {1, -1, 1, -1, 4, -4};
GIVEN(int64_t, resting, [14]);

ENTRY void run(RUN_ARGUMENTS) {
    /* The bound holds while the voltage stays within this many mV of a centre. */
    const double reach = 1;
    for (int64_t path = 0; path < n_paths; path++) {
        int x[13], ready[GATES] = {0};
        double t = 0, v = -65, centre = 1e9, most[GATES], g[GATES];
        int64_t jumps = 0;
        for (int i = 0; i < 13; i++) x[i] = resting[i];
        for (int k = 0; k < GATES; k++)
            for (int i = 0; i < 13; i++) ready[k] += WAYS[k][i] * x[i];
        while (t < t1) {
            if (fabs(v - centre) > 0.5 * reach) {
                centre = v, gates(v - reach, most), gates(v + reach, g);
                for (int k = 0; k < GATES; k++) most[k] = fmax(most[k], g[k]);
            }
            double potassium = x[4] * 0.2, sodium = x[12] * 0.2, bound = 0;
            double leak = potassium + sodium + 0.3;
            double level = (10 - 77 * potassium + 50 * sodium - 0.3 * 54.4) / leak;
            for (int k = 0; k < GATES; k++) bound += ready[k] * most[k];
            double window = fmin(0.5 * reach / fabs(leak * (level - v)), t1 - t);
            double wait = -log(uniform(&seed)) / bound, dt = fmin(wait, window), before = v;
            v = level + (v - level) * exp(-leak * dt), t = dt == t1 - t ? t1 : t + dt;
            jumps += before < 0 && v >= 0; /* a spike */
            if (wait > window) continue;
            double u = bound * uniform(&seed);
            int k = 0, from = 0;
            gates(v, g);
            UNROLLED while (k < GATES && u >= ready[k] * g[k]) u -= ready[k] * g[k], k++;
            if (k == GATES) continue;
            double rate = 1, last = 0;
            AT(k, GATES, i) rate = g[i], last = ready[i] - 1;
            int which = fmin(u / rate, last);
            UNROLLED while (from < 12 && (which -= WAYS[k][from] * x[from]) >= 0) from++;
            int to = from + SHIFT[k];
            AT(from, 13, i) x[i]--;
            AT(to, 13, i) x[i]++;
            jumps++;
            for (int j = 0; j < GATES; j++) ready[j] += WAYS[j][to] - WAYS[j][from];
        }
        finish(finals, path, t, jumps);
    }
}
