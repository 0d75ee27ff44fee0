/* A plain bootstrap filter: Gillespie's method, weights, and systematic resampling. */
#include <stdlib.h>

#include "peer.h"

#ifdef ILLNESS
/* Four stages, of which a visit sees the right one nine times in ten. */
enum { CHANNELS = 7, START = 0 };
static const int FROM[] = {0, 0, 1, 1, 1, 2, 2}, TO[] = {1, 3, 0, 2, 3, 1, 3};
static const double RATES[] = {0.13, 0.05, 0.24, 0.31, 0.08, 0.15, 0.33};

static inline double rate(int k, int x) { return x == FROM[k] ? RATES[k] : 0; }
static inline int jump(int k, int x) { return TO[k]; }
static inline double log_weight(int x, double y) { return log(x == y ? 0.9 : 0.1 / 3); }
static inline double constant(double y) { return 0; }
#else
/* Births and deaths, counted with Poisson noise. */
enum { CHANNELS = 2, START = 10 };

static inline double rate(int k, int x) { return k ? 0.5 * x : 5; }
static inline int jump(int k, int x) { return x + 1 - 2 * k; }
static inline double log_weight(int x, double y) { return y * log(x + 0.1) - (x + 0.1); }
static inline double constant(double y) { return -lgamma(y + 1); }
#endif

static inline int advance(int x, double span, uint64_t *state) {
    for (;;) {
        double rates[CHANNELS], total = 0;
        for (int k = 0; k < CHANNELS; k++) total += rates[k] = rate(k, x);
        if (total == 0 || (span += log(uniform(state)) / total) < 0) return x;
        double u = uniform(state) * total;
        int k = 0;
        while (k < CHANNELS - 1 && (u -= rates[k]) > 0) k++;
        x = jump(k, x);
    }
}

void filter(uint64_t seed, int64_t n_series, int64_t n_times, int64_t n, const double *ts,
            const double *ys, double *log_likelihoods) {
    int *old = malloc(n * sizeof(int)), *new = malloc(n * sizeof(int));
    double *weights = malloc(n * sizeof(double));
    for (int64_t i = 0; i < n_series; i++, ts += n_times, ys += n_times) {
        double total = 0;
        for (int j = 0; j < n; j++) old[j] = START;
        for (int k = 0; k < n_times; k++) {
            double top = -1e300, sum = 0;
            for (int j = 0; j < n; j++) {
                new[j] = advance(old[j], ts[k] - (k ? ts[k - 1] : 0), &seed);
                top = fmax(top, weights[j] = log_weight(new[j], ys[k]));
            }
            for (int j = 0; j < n; j++) sum += weights[j] = exp(weights[j] - top);
            total += top + log(sum / n) + constant(ys[k]);
            double mark = uniform(&seed) * sum / n, passed = weights[0];
            for (int j = 0, parent = 0; j < n; j++, mark += sum / n) {
                while (passed < mark && parent < n - 1) passed += weights[++parent];
                old[j] = new[parent];
            }
        }
        log_likelihoods[i] = total;
    }
    free(old), free(new), free(weights);
}
