/* The largest exponent as fast as we can write it: SIMD across cells, OpenMP across blocks,
   Jacobians by hand, no logarithm in the loop, and no check for failed orbits.
   The script defines REAL, LANES, OWN_EXP and the map's name, and keeps the fastest build. */
#include <stdint.h>
#include <string.h>
#include <tgmath.h>
#include <xmmintrin.h>

typedef REAL real;
#define R(x) ((real)(x))
#define DOUBLE (sizeof(real) == 8)
#define STRIDE (DOUBLE ? 32 : 16)

static inline int64_t bits64(double x) { int64_t n; memcpy(&n, &x, 8); return n; }
static inline int32_t bits32(float x) { int32_t n; memcpy(&n, &x, 4); return n; }
static inline double from64(int64_t n) { double x; memcpy(&x, &n, 8); return x; }
static inline float from32(int32_t n) { float x; memcpy(&x, &n, 4); return x; }
static inline real two_to(real n) {
    return DOUBLE ? from64(((int64_t)n + 1023) << 52) : from32(((int32_t)n + 127) << 23);
}

/* OWN_EXP is 0 for the library's vector exp, which is a call; 1 for a polynomial, inlined so that
   the state stays in registers; and 2 for the rational function that jaxbif uses. */
static inline real vector_exp(real x) {
    if (!OWN_EXP) return exp(x);
    x = fmin(fmax(x, R(DOUBLE ? -700 : -86)), R(DOUBLE ? 700 : 86));
    real n = rint(x * R(1.4426950408889634));
    real r = fma(n, R(DOUBLE ? -1.9082149292705877e-10 : 2.12194440e-4),
                 fma(n, R(DOUBLE ? -0.6931471803691238 : -0.693359375), x));
    if (OWN_EXP == 2) {
        real s = r * r, even = 10 + s, odd = r * fma(s, R(1. / 12), R(5));
        if (DOUBLE) {
            even = fma(s, s + R(112.03320080804876), R(1008.3281065088254));
            odd = r * fma(s, fma(s, R(0.033317076696648226), R(14.002929299491422)), R(504.1640532544127));
        }
        return (even + odd) / (even - odd) * two_to(n);
    }
    static const double inverse_factorial[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720,
        1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600};
    real sum = R(inverse_factorial[DOUBLE ? 12 : 7]);
#pragma GCC unroll 12
    for (int k = DOUBLE ? 11 : 6; k >= 0; k--) sum = fma(sum, r, R(inverse_factorial[k]));
    return sum * two_to(n);
}

#include "limit_maps.h"

#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)
#define LOAD real x = xs[i], y = ys[i], u = us[i], v = vs[i], p = ps[i], q = qs[i];

/* `cells` is a multiple of LANES. */
void exponents(long cells, const real *first, const real *second, long transient, long steps,
               real *out) {
    const double start[] = {START};
    long align = transient < 128 ? transient : 128;
#pragma omp parallel for schedule(dynamic, 4)
    for (long block = 0; block < cells; block += LANES) {
        unsigned modes = _mm_getcsr();
        _mm_setcsr(modes | 0x8040); /* Flush subnormals, as XLA does. */
        real xs[LANES], ys[LANES], us[LANES], vs[LANES], ps[LANES], qs[LANES], sums[LANES];
        EACH_LANE {
            real p, q;
            CONSTANTS(first[block + i], second[block + i]);
            xs[i] = start[0], ys[i] = start[1], us[i] = 1, vs[i] = R(0.7), ps[i] = p, qs[i] = q;
            sums[i] = 0;
        }
        for (long t = 0; t < transient - align; t++)
            EACH_LANE { LOAD STEP xs[i] = x, ys[i] = y; }
        for (int measuring = 0; measuring < 2; measuring++) {
            for (long left = measuring ? steps : align; left > 0; left -= STRIDE) {
                for (long t = 0; t < (left < STRIDE ? left : STRIDE); t++)
                    EACH_LANE { LOAD STEP xs[i] = x, ys[i] = y, us[i] = u, vs[i] = v; }
                EACH_LANE {
                    real size = fabs(us[i]) + fabs(vs[i]);
                    real e = DOUBLE ? R((bits64(size) >> 52) - 1023) : R((bits32(size) >> 23) - 127);
                    us[i] *= two_to(-e), vs[i] *= two_to(-e), sums[i] += e;
                }
            }
            EACH_LANE {
                real level = log(us[i] * us[i] + vs[i] * vs[i]) / 2;
                out[block + i] = (sums[i] * R(0.6931471805599453) + level) / steps;
                sums[i] = -level * R(1.4426950408889634);
            }
        }
        _mm_setcsr(modes);
    }
}
