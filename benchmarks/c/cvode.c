/* `Robertson` of ../real_size.py by CHV, with one call of CVODE's BDF for each jump. */
#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <stdlib.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunmatrix/sunmatrix_dense.h>

#include "peer.h"

#if SUNDIALS_VERSION_MAJOR < 7
#define SUN_COMM_NULL NULL
#endif

static int field(double s, N_Vector state, N_Vector slope, void *on) {
    double *y = NV_DATA_S(state), *k = NV_DATA_S(slope), pace = 1 / (0.05 + 0.1 * y[0]);
    double first = 0.04 * y[0] - 1e4 * y[1] * y[2], second = 3e7 * y[1] * y[1];
    k[0] = (0.1 * *(int *)on - first - 0.1 * y[0]) * pace;
    k[1] = (first - second - 0.1 * y[1]) * pace;
    k[2] = (second - 0.1 * y[2]) * pace;
    k[3] = pace;
    return 0;
}

void run(RUN_ARGUMENTS) {
    SUNContext context;
    SUNContext_Create(SUN_COMM_NULL, &context);
    N_Vector state = N_VNew_Serial(4, context);
    SUNMatrix matrix = SUNDenseMatrix(4, 4, context);
    SUNLinearSolver solver = SUNLinSol_Dense(state, matrix, context);
    void *cvode = CVodeCreate(CV_BDF, context);
    double *y = NV_DATA_S(state), reached;
    int on;
    N_VConst(0, state);
    CVodeInit(cvode, field, 0, state);
    CVodeSStolerances(cvode, tol, 1e-6 * tol);
    CVodeSetLinearSolver(cvode, solver, matrix);
    CVodeSetUserData(cvode, &on);
    CVodeSetMaxNumSteps(cvode, 100000);
    for (int64_t path = 0; path < n_paths; path++) {
        N_VConst(0, state);
        y[0] = 1, on = 0;
        for (int64_t jumps = 0; jumps < n_jumps; jumps++, on = !on) {
            CVodeReInit(cvode, 0, state);
            if (CVode(cvode, -log(uniform(&seed)), state, &reached, CV_NORMAL) < 0) abort();
        }
        finish(finals, path, y[3], n_jumps);
    }
    CVodeFree(&cvode), SUNLinSolFree(solver), SUNMatDestroy(matrix), N_VDestroy(state);
    SUNContext_Free(&context);
}
