/* The paper's step in float32, written so that gcc vectorises every loop. N must be even. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define TURN 6.2831853f
#define LANES 64

typedef struct { float m, x, y, x_m, y_m; } Fields;

/* Marsaglia's xorshift128 in independent lanes. Fills `out` with numbers in (0, 1). */
static void uniforms(uint32_t s[restrict 4][LANES], float *restrict out, int n) {
    for (int i = 0; i < n; i += LANES)
        for (int j = 0; j < LANES; j++) {
            uint32_t t = s[0][j] ^ (s[0][j] << 11), w = s[3][j];
            s[0][j] = s[1][j], s[1][j] = s[2][j], s[2][j] = w;
            s[3][j] = w ^ (w >> 19) ^ t ^ (t >> 8);
            out[i + j] = ((int32_t)(s[3][j] >> 9) + 0.5f) * 0x1p-23f;
        }
}

/* Next to sinf, cosf would become a call of sincosf, which gcc does not vectorise. */
static inline float cosine(float angle) { return sinf(angle + TURN / 4); }

static void normals(uint32_t s[restrict 4][LANES], float *restrict out, int n) {
    uniforms(s, out, n);
    float *restrict second = out + n / 2;
#pragma omp simd
    for (int i = 0; i < n / 2; i++) {
        float radius = sqrtf(-2 * logf(out[i])), angle = TURN * second[i];
        out[i] = radius * cosine(angle), second[i] = radius * sinf(angle);
    }
}

static Fields fields(const float *c, const float *s, const float *sigma, int n) {
    float m = 0, x = 0, y = 0, x_m = 0, y_m = 0;
    for (int i = 0; i < n; i++)
        m += sigma[i], x += c[i], y += s[i], x_m += sigma[i] * c[i], y_m += sigma[i] * s[i];
    return (Fields){m / n, x / n, y / n, x_m / n, y_m / n};
}

static inline float pull(Fields f, float K, float lam, float sigma, float c, float s) {
    return (K * f.y_m * sigma + lam * f.y) * c - (K * f.x_m * sigma + lam * f.x) * s;
}

double trajectory(float J, float K, float lam, float beta, float gamma, float D, float tau,
                  float mu, float dt, int n, int steps, int seed) {
    uint32_t state[4][LANES];
    unsigned short seeding[3] = {1, (unsigned short)seed, 2};
    for (int j = 0; j < 4 * LANES; j++) state[j / LANES][j % LANES] = jrand48(seeding);
    size_t row = (n / LANES + 1) * LANES;
    float *theta = aligned_alloc(64, 6 * row * sizeof(float)), *eta = theta + row;
    float *sigma = eta + row, *c = sigma + row, *s = c + row, *draws = s + row;
    float kept = expf(-dt / tau), kick = sqrtf(D / tau * (1 - kept * kept));
    normals(state, eta, n);
    for (int i = 0; i < n; i++) theta[i] = s[i] = 0, sigma[i] = c[i] = 1, eta[i] *= sqrtf(D / tau);
    Fields f = fields(c, s, sigma, n);
    double total = 0;
    for (int step = 0; step < steps; step++) {
        normals(state, draws, n);
#pragma omp simd
        for (int i = 0; i < n; i++) {
            float following = kept * eta[i] + kick * draws[i];
            float half = mu * dt / 2 * pull(f, K, lam, sigma[i], c[i], s[i]);
            float at = theta[i] + half + dt / 2 * (eta[i] + following);
            theta[i] = at, eta[i] = following, c[i] = cosine(at + half), s[i] = sinf(at + half);
        }
        f = fields(c, s, sigma, n);
#pragma omp simd
        for (int i = 0; i < n; i++) {
            float at = theta[i] + mu * dt / 2 * pull(f, K, lam, sigma[i], c[i], s[i]);
            at -= TURN * rintf(at / TURN);
            theta[i] = at, c[i] = cosine(at), s[i] = sinf(at);
        }
        f = fields(c, s, sigma, n);
        uniforms(state, draws, n);
#pragma omp simd
        for (int i = 0; i < n; i++) {
            float h = J * f.m + K * (f.x_m * c[i] + f.y_m * s[i]);
            float stays = expf(-gamma * dt / (1 + expf(2 * beta * sigma[i] * h)));
            sigma[i] = draws[i] > stays ? -sigma[i] : sigma[i];
        }
        f = fields(c, s, sigma, n);
        if (step >= steps / 2) total += hypotf(f.x_m, f.y_m);
    }
    free(theta);
    return total / (steps / 2);
}
