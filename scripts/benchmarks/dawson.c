/* Workload A in C: Threefry-2x32 and Box-Muller, vectorised over particles. Steps must be even. */
#include <math.h>
#include <stdint.h>

#define ROUND(r) a += b, b = ((b << r) | (b >> (32 - r))) ^ a
#define FOUR(p, q, r, s, n) \
    ROUND(p), ROUND(q), ROUND(r), ROUND(s), a += key[n % 3], b += key[(n + 1) % 3] + n

double dawson(int clouds, int particles, int steps, float theta, float sigma, float dt) {
    double total = 0;
#pragma omp parallel for reduction(+ : total)
    for (int cloud = 0; cloud < clouds; cloud++) {
        const uint32_t key[3] = {1, cloud, 1 ^ cloud ^ 0x1BD11BDA};
        float x[particles], noise[2][particles], mean = 1;
        for (int i = 0; i < particles; i++) x[i] = 1;
        for (int step = 0; step < steps; step += 2) {
#pragma omp simd
            for (int i = 0; i < particles; i++) {
                uint32_t a = step + key[0], b = i + key[1];
                FOUR(13, 15, 26, 6, 1), FOUR(17, 29, 16, 24, 2), FOUR(13, 15, 26, 6, 3);
                FOUR(17, 29, 16, 24, 4), FOUR(13, 15, 26, 6, 5);
                float radius = sigma * sqrtf(-2 * dt * logf(((a >> 8) + 0.5f) * 0x1p-24f));
                float angle = (int32_t)b * 0x1p-31f * (float)M_PI;
                noise[0][i] = radius * cosf(angle);
                noise[1][i] = radius * cosf(angle - (float)M_PI_2);
            }
            for (int half = 0; half < 2; half++) {
                float sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum, squares)
                for (int i = 0; i < particles; i++) {
                    float y = x[i];
                    squares += y * y;
                    x[i] = y + dt * (y - y * y * y - theta * (y - mean)) + noise[half][i];
                    sum += x[i];
                }
                mean = sum / particles;
                total += squares;
            }
        }
    }
    return total / clouds / particles / steps;
}
