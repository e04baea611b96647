/* The largest exponent on a GPU as fast as we can write it: a thread for each cell, Jacobians by
   hand, CUDA's own exp, no logarithm in the loop, and no check for failed orbits.
   The script defines REAL and the map's name. */
#include <cuda_runtime.h>

typedef REAL real;
#define R(x) ((real)(x))
#define STRIDE (sizeof(real) == 8 ? 32 : 16)
#define BLOCK 128
#define vector_exp exp
#include "limit_maps.h"

/* The binary exponent of a positive number, and the power of two that takes it out. */
__device__ inline int exponent_of(double x) { return (__double2hiint(x) >> 20) - 1023; }
__device__ inline int exponent_of(float x) { return (__float_as_int(x) >> 23) - 127; }
__device__ inline double without(int n, double) { return __hiloint2double((1023 - n) << 20, 0); }
__device__ inline float without(int n, float) { return __int_as_float((127 - n) << 23); }

extern "C" __global__ void exponent(int rows, int columns, const real *first, const real *second,
                                    int transient, int steps, real *out) {
    int cell = blockIdx.x * BLOCK + threadIdx.x;
    if (cell >= rows * columns) return;
    const double start[] = {START};
    real x = start[0], y = start[1], u = 1, v = R(0.7), p, q, sum = 0;
    CONSTANTS(first[cell / columns], second[cell % columns]);
    int align = min(transient, 128);
    for (int t = 0; t < transient - align; t++) {
        real u = 0, v = 0;
        STEP
    }
#pragma unroll 1
    for (int measuring = 0; measuring < 2; measuring++) {
        int twos = 0;
        for (int left = measuring ? steps : align; left > 0; left -= STRIDE) {
#ifdef ONE_STEP_A_TURN /* To count the instructions of a step. */
#pragma unroll 1
#endif
            for (int t = min(left, (int)STRIDE); t > 0; t--) { STEP }
            int n = exponent_of(fabs(u) + fabs(v));
            u *= without(n, u), v *= without(n, u), twos += n;
        }
        real level = log(u * u + v * v) / 2;
        sum = measuring ? sum + twos * R(0.6931471805599453) + level : -level;
    }
    out[cell] = sum / steps;
}

/* From the two axes on the host to the exponents on the host, as a scan goes. Returns 0 if all
   went well. The device's memory is kept for the next call, as JAX keeps its own. */
extern "C" int exponents(int rows, int columns, const real *first, const real *second,
                         int transient, int steps, real *out) {
    static real *memory;
    static size_t reserved;
    size_t cells = (size_t)rows * columns, needed = (cells + rows + columns) * sizeof(real);
    if (needed > reserved) {
        cudaFree(memory);
        if (cudaError_t error = cudaMalloc(&memory, needed)) return error;
        reserved = needed;
    }
    real *own_first = memory + cells, *own_second = own_first + rows;
    cudaMemcpy(own_first, first, rows * sizeof(real), cudaMemcpyHostToDevice);
    cudaMemcpy(own_second, second, columns * sizeof(real), cudaMemcpyHostToDevice);
    exponent<<<(cells + BLOCK - 1) / BLOCK, BLOCK>>>(rows, columns, own_first, own_second,
                                                     transient, steps, memory);
    cudaMemcpy(out, memory, cells * sizeof(real), cudaMemcpyDeviceToHost);
    return cudaGetLastError();
}
