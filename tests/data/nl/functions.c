/* A library of imported functions, with the leading fields of AMPL's two structures. */
#include <string.h>

typedef struct {
    int count, real_count;
    int *kinds;
    double *reals;
    const char **strings;
    double *gradient, *hessian;
} Call;

typedef struct Exports {
    void *errors;
    void (*add)(const char *, double (*)(Call *), int, int, void *, struct Exports *);
} Exports;

static double cube(Call *call) {
    double x = call->reals[0];
    if (call->gradient) call->gradient[0] = 3 * x * x;
    if (call->hessian) call->hessian[0] = 6 * x;
    return x * x * x;
}

static double times_length(Call *call) {
    double length = strlen(call->strings[0]);
    if (call->gradient) call->gradient[0] = length;
    if (call->hessian) call->hessian[0] = 0;
    return length * call->reals[0];
}

void funcadd_ASL(Exports *exports) {
    exports->add("cube", cube, 0, 1, 0, exports);
    exports->add("times_length", times_length, 1, 2, 0, exports);
}
