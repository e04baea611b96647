/* The maps of limit.c and limit.cu, which define real, R and vector_exp first.
   Each has its start, two constants from a cell's axes, and a step of (x, y) and (u, v). */
#if defined(holling_refuge)
#define START 21, 12
#define CONSTANTS(a, b) p = a, q = 1 / b
#define STEP real r = 1 / (1 + R(0.00198) * x), g = R(0.099) * x * r, eaten = g * y; \
    real d = R(0.099) * r * r * y * u + g * v; \
    u += p * ((2 - 4 * x * q) * u - d); v += p * (R(0.01) * d - R(0.02) * v); \
    x += p * (2 * x * (1 - x * q) - eaten); y += p * (R(0.01) * eaten - R(0.02) * y);
#elif defined(fear_refuge)
#define START 24, 0.001
#define CONSTANTS(a, b) p = a, q = R(0.6) * (1 - b)
#define STEP real r = 1 / (1 + q * x), f = 1 / (1 + R(9.99) * y), eaten = q * x * r * y; \
    real d = q * r * (r * y * u + x * v); \
    u += p * ((f / 2 - R(0.04) * x) * u - R(4.995) * x * f * f * v - d); \
    v += p * (R(0.9) * d - R(0.8) * v); \
    x += p * (x * (f / 2 - R(0.02) * x) - eaten); y += p * (R(0.9) * eaten - R(0.8) * y);
#elif defined(refuge_food)
#define START log(1.3), log(2.0)
#define CONSTANTS(a, b) p = 1 / a, q = 1 - b
#define STEP real X = vector_exp(x), Y = vector_exp(y), r = 1 / (1 + X), U = X * u, s = q * r; \
    u -= p * U + s * Y * (v - r * U); v += R(0.2) * s * r * U; \
    x += 1 - p * X - s * Y; y += R(0.2) * s * X - R(0.08);
#elif defined(gompertz)
#define START log(0.25), 0
#define CONSTANTS(a, b) p = a, q = 1 - b
#define STEP real X = p * vector_exp(x), Y = vector_exp(y), U = X * u; \
    u = q * u - Y * v; v += U; x = q * x - Y; y += X - 1;
#elif defined(henon)
#define START 0.1, 0.1
#define CONSTANTS(a, b) p = a, q = b
#define STEP real s = p * x, U = v - 2 * s * u, X = 1 + y - s * x; \
    v = q * u; u = U; y = q * x; x = X;
#endif
