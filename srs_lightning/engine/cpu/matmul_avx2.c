// A float32 matmul on packed weights, for CPUs with AVX2 and no AVX-512. matmul.py compiles and calls it.
// With -DHALVED the weights are stored as bfloat16 and widened exactly, which halves the memory that a step reads.

#include <immintrin.h>
#include <stdint.h>

#define PANEL 16             // outputs whose weights lie together, as (inputs, PANEL)
#define TILE 6               // tokens whose sums for a panel fit in the registers
#define STRETCH_BYTES 300000 // of the tokens that stay in the cache while all panels pass

#ifdef HALVED
typedef uint16_t weight;
#else
typedef float weight;
#endif

static inline __attribute__((always_inline)) void multiply_tile(
    int tokens, const float *in, const weight *panel, const float *bias, float *out, int64_t inputs, int64_t outputs,
    const char *ahead, int64_t pace) {
  __m256 left[TILE], right[TILE];
  for (int token = 0; token < tokens; token++)
    left[token] = _mm256_loadu_ps(bias), right[token] = _mm256_loadu_ps(bias + 8);
#pragma GCC unroll 2
  for (int64_t i = 0; i < inputs; i++, panel += PANEL, ahead += pace) {
    _mm_prefetch(ahead, _MM_HINT_T1);
#ifdef HALVED // outputs j and j + 8 share 32 bits
    __m256i pairs = _mm256_loadu_si256((const __m256i *)panel);
    __m256 first = (__m256)_mm256_slli_epi32(pairs, 16);
    __m256 second = (__m256)_mm256_and_si256(pairs, _mm256_set1_epi32(0xffff0000));
#else
    __m256 first = _mm256_loadu_ps(panel), second = _mm256_loadu_ps(panel + 8);
#endif
    for (int token = 0; token < tokens; token++) {
      __m256 value = _mm256_broadcast_ss(in + token * inputs + i);
      left[token] = _mm256_fmadd_ps(value, first, left[token]);
      right[token] = _mm256_fmadd_ps(value, second, right[token]);
    }
  }
  for (int token = 0; token < tokens; token++) {
    _mm256_storeu_ps(out + token * outputs, left[token]);
    _mm256_storeu_ps(out + token * outputs + 8, right[token]);
  }
}

// out = in * transposed weights + bias. PANEL divides `outputs`.
void matmul(const float *in, const weight *weights, const float *bias, float *out, int64_t tokens, int64_t inputs,
            int64_t outputs, int threads) {
  int64_t stretch = (STRETCH_BYTES / (inputs * sizeof(float) * TILE) + 1) * TILE;
#pragma omp parallel num_threads(threads)
  for (int64_t first = 0; first < tokens; first += stretch) {
    int64_t end = first + stretch < tokens ? first + stretch : tokens, tiles = (end - first + TILE - 1) / TILE;
    int64_t even = (end - first) / tiles, larger = (end - first) % tiles; // a small last tile would idle the FMA units
    int64_t pace = (PANEL * sizeof(weight) + tiles - 1) / tiles; // each tile fetches its share of the next panel
#pragma omp for schedule(static) nowait
    for (int64_t output = 0; output < outputs; output += PANEL) {
      const weight *panel = weights + output * inputs;
      const char *ahead = (const char *)(panel + PANEL * inputs);
      for (int64_t tile = 0, token = first, size; tile < tiles; tile++, token += size, ahead += pace * inputs) {
        size = even + (tile < larger);
#define CASE(count) /* a constant count keeps the sums in registers */                                          \
  case count:                                                                                                   \
    multiply_tile(count, in + token * inputs, panel, bias + output, out + token * outputs + output, inputs,     \
                  outputs, ahead, pace);                                                                        \
    break;
        switch (size) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
      }
    }
  }
}
