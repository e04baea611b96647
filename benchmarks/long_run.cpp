// A long plain simulation of one map, for benchmarks/accuracy.py. It shares no code with jaxbif.
// The script defines SIZE, LOGS and NONNEGATIVE, and MAP: statements that set out[] from s[] and p[].
#include <algorithm>
#include <cmath>

struct Dual {
    double v, d;
    Dual(double v = 0, double d = 0) : v(v), d(d) {}
};
inline Dual operator+(Dual a, Dual b) { return {a.v + b.v, a.d + b.d}; }
inline Dual operator-(Dual a, Dual b) { return {a.v - b.v, a.d - b.d}; }
inline Dual operator*(Dual a, Dual b) { return {a.v * b.v, a.d * b.v + a.v * b.d}; }
inline Dual operator/(Dual a, Dual b) { return {a.v / b.v, (a.d - a.v / b.v * b.d) / b.v}; }
inline Dual exp(Dual a) { double e = std::exp(a.v); return {e, e * a.d}; }
inline Dual sin(Dual a) { return {std::sin(a.v), std::cos(a.v) * a.d}; }
inline Dual cos(Dual a) { return {std::cos(a.v), -std::sin(a.v) * a.d}; }
inline Dual sqrt(Dual a) { double r = std::sqrt(a.v); return {r, a.d / (2 * r)}; }
inline Dual abs(Dual a) { return a.v < 0 ? Dual(-a.v, -a.d) : a; }
inline Dual floor(Dual a) { return std::floor(a.v); }

enum { BOUNDED, DIVERGED, UNDEFINED, INFEASIBLE };
const int TAIL = 256;

// For each cell: how it ended, the exponent of the second half, and the last TAIL states.
extern "C" void simulate(long cells, int count, const double *params, const double *start,
                         long steps, int *fates, double *exponents, double *tails) {
#pragma omp parallel for schedule(dynamic)
    for (long cell = 0; cell < cells; cell++) {
        const double *p = params + cell * count;
        Dual s[SIZE], out[SIZE];
        for (int i = 0; i < SIZE; i++) s[i] = Dual(start[i], 1.0 / (i + 1.3));
        double sum = 0;
        int fate = BOUNDED;
        for (long t = 0; t < steps && fate == BOUNDED; t++) {
            MAP
            double norm = 0;
            for (int i = 0; i < SIZE; i++) {
                s[i] = out[i];
                // Among subnormal numbers rounding alone can make a dying species negative.
                if (std::fabs(s[i].v) < 1e-290) s[i].v = 0;
                norm = std::max(norm, std::fabs(s[i].d));
                if (NONNEGATIVE && !LOGS && s[i].v < 0) fate = INFEASIBLE;
                else if (fate == BOUNDED && std::isnan(s[i].v)) fate = UNDEFINED;
                else if (fate == BOUNDED && (LOGS ? s[i].v > 200 : std::fabs(s[i].v) > 1e30)) fate = DIVERGED;
                if (t >= steps - TAIL) tails[(cell * TAIL + t - steps + TAIL) * SIZE + i] = s[i].v;
            }
            if (t % 4 == 3) {
                if (t >= steps / 2) sum += std::log(norm);
                for (int i = 0; i < SIZE; i++) {
                    s[i].d = norm > 0 ? s[i].d / norm : 1;
                    if (std::fabs(s[i].d) < 1e-200) s[i].d = 0;  // Subnormals are slow.
                }
            }
        }
        fates[cell] = fate;
        exponents[cell] = sum / (steps / 2);
    }
}
