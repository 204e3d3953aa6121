/* Imported functions for the tests. With -DREAL_HEADER, they use AMPL's own declarations. */
#ifdef REAL_HEADER
#include "funcadd.h"
#else
#include <stddef.h>
typedef struct AmplExports AmplExports;
typedef struct {
    int n, nr, *at;
    double *ra;
    const char **sa;
    double *derivs, *hes;
    char *dig;
    void *funcinfo;
    AmplExports *AE;
    void *internal[2];
    char *Errmsg;
    void *TMI;
} arglist;
struct AmplExports {
    void *StdErr;
    void (*Addfunc)(const char *, double (*)(arglist *), int, int, void *, AmplExports *);
    long ASLdate;
    void *unused_1[5];
    double (*Strtod)(const char *, char **);
    void *unused_2[3];
    void (*AtReset)(AmplExports *, void (*)(void *), void *);
    void *(*Tempmem)(void *, size_t);
    void (*Add_table_handler)(void *, void *, char *, int, void *);
    void *Private;
    void (*Qsortv)(void *, size_t, size_t, int (*)(const void *, const void *, void *), void *);
    void *unused_3[37];
    int (*SnprintF)(char *, size_t, const char *, ...);
};
#endif

double exp(double), log(double);

/* x^2 y^3 */
static double monomial(arglist *al) {
    double x = al->ra[0], y = al->ra[1];
    if (al->derivs) {
        al->derivs[0] = 2 * x * y * y * y;
        al->derivs[1] = 3 * x * x * y * y;
    }
    if (al->hes) {
        al->hes[0] = 2 * y * y * y;
        al->hes[1] = 6 * x * y * y;
        al->hes[2] = 6 * x * x * y;
    }
    return x * x * y * y * y;
}

/* (x, "a", y, "b") gives a x^2 y^3 + b. */
static double spelt(arglist *al) {
    double a = al->AE->Strtod(al->sa[-al->at[1] - 1], 0);
    double b = al->AE->Strtod(al->sa[-al->at[3] - 1], 0), value = monomial(al);
    for (int k = 0; al->derivs && k < 2; k++) al->derivs[k] *= a;
    for (int k = 0; al->hes && k < 3; k++) al->hes[k] *= a;
    return al->n == 4 && al->nr == 2 && al->at[2] == 1 ? a * value + b : 0;
}

/* exp(rate x), where funcinfo points to the rate. */
static double growth(arglist *al) {
    double rate = *(double *)al->funcinfo, value = exp(rate * al->ra[0]);
    if (al->derivs) al->derivs[0] = rate * value;
    if (al->hes) al->hes[0] = rate * rate * value;
    return value;
}

/* log(x), which reports its range and has no second derivative. */
static double entropy(arglist *al) {
    double x = al->ra[0];
    if (x <= 0) {
        al->Errmsg = al->AE->Tempmem(al->TMI, 64);
        al->AE->SnprintF(al->Errmsg, 64, "%s %.1f is not positive", "pressure", x);
        return 0;
    }
    if (al->derivs) al->derivs[0] = 1 / x;
    if (al->hes) al->Errmsg = "\"no second derivative";
    return log(x);
}

static int ascending(const void *a, const void *b, void *data) {
    double *values = data, gap = values[*(const int *)a] - values[*(const int *)b];
    return (gap > 0) - (gap < 0);
}

/* The median of one or more arguments. */
static double median(arglist *al) {
    int *order = al->AE->Tempmem(al->TMI, al->n * sizeof(int));
    for (int k = 0; k < al->n; k++) order[k] = k;
    al->AE->Qsortv(order, al->n, sizeof(int), ascending, al->ra);
    for (int k = 0; al->derivs && k < al->n; k++) al->derivs[k] = k == order[al->n / 2];
    return al->ra[order[al->n / 2]];
}

static void forget(void *rate) { *(double *)rate = 0; }

void funcadd_ASL(AmplExports *ae) {
    static double rates[] = {2, -3};
    ae->Addfunc("monomial", monomial, 0, 2, 0, ae);
    ae->Addfunc("spelt", spelt, 1, 4, 0, ae);
    ae->Addfunc("growth", growth, 0, 1, rates, ae);
    ae->Addfunc("decay", growth, 0, 1, rates + 1, ae);
    ae->Addfunc("entropy", entropy, 0, 1, 0, ae);
    ae->Addfunc("median", median, 0, -2, 0, ae);
    ae->AtReset(ae, forget, rates);
#ifdef TABLES
    ae->Add_table_handler(0, 0, "none", 0, 0);
#endif
}
