// A bfloat16 matmul on packed weights, for CPUs with AVX-512 BF16. matmul.py compiles and calls it.
// With few tokens the time goes on fetching the weights, so it fetches each panel while it multiplies the last.

#include <immintrin.h>
#include <stdint.h>

#define PANEL 64     // outputs whose weights lie together, as (inputs / 2, PANEL, 2)
#define TILE 6       // tokens whose sums for a panel fit in the registers
#define STRETCH 192  // tokens that stay in the cache while all panels pass
#define VECTORS (PANEL / 16)

typedef uint16_t bfloat16;

static inline __attribute__((always_inline)) void multiply_tile(
    int tokens, const bfloat16 *in, const bfloat16 *panel, const float *bias, bfloat16 *out, int64_t inputs,
    int64_t outputs, const char *ahead, int64_t pace) {
  __m512 sums[TILE][VECTORS];
  for (int token = 0; token < tokens; token++)
    for (int v = 0; v < VECTORS; v++) sums[token][v] = _mm512_loadu_ps(bias + 16 * v);
  for (int64_t i = 0; i < inputs; i += 2, panel += 2 * PANEL, ahead += pace) {
    for (int64_t byte = 0; byte < pace; byte += 64) _mm_prefetch(ahead + byte, _MM_HINT_T1);
    __m512bh weights[VECTORS];
    for (int v = 0; v < VECTORS; v++) weights[v] = (__m512bh)_mm512_loadu_si512(panel + 32 * v);
    for (int token = 0; token < tokens; token++) {
      __m512bh pair = (__m512bh)_mm512_set1_epi32(*(const int32_t *)(in + token * inputs + i));
      for (int v = 0; v < VECTORS; v++) sums[token][v] = _mm512_dpbf16_ps(sums[token][v], pair, weights[v]);
    }
  }
  for (int token = 0; token < tokens; token++)
    for (int v = 0; v < VECTORS; v += 2) {
      __m512bh rounded = _mm512_cvtne2ps_pbh(sums[token][v + 1], sums[token][v]);
      _mm512_storeu_si512(out + token * outputs + 16 * v, (__m512i)rounded);
    }
}

// out = in * transposed weights + bias. `inputs` is even, and the last panel may overlap the one before.
void matmul(const bfloat16 *in, const bfloat16 *weights, const float *bias, bfloat16 *out, int64_t tokens,
            int64_t inputs, int64_t outputs, int threads) {
#pragma omp parallel num_threads(threads)
  for (int64_t first = 0; first < tokens; first += STRETCH) {
    int64_t end = first + STRETCH < tokens ? first + STRETCH : tokens, tiles = (end - first + TILE - 1) / TILE;
    int64_t pace = (2 * PANEL * sizeof(bfloat16) + tiles - 1) / tiles; // each tile fetches its share of the next panel
#pragma omp for schedule(static) nowait
    for (int64_t packed = 0; packed < outputs; packed += PANEL) {
      int64_t output = packed + PANEL < outputs ? packed : outputs - PANEL;
      const bfloat16 *panel = weights + packed * inputs;
      const char *ahead = (const char *)(panel + PANEL * inputs);
      for (int64_t token = first; token < end; token += TILE, ahead += pace * inputs / 2) {
#define CASE(count) /* a constant count keeps the sums in registers */                                          \
  case count:                                                                                                   \
    multiply_tile(count, in + token * inputs, panel, bias + output, out + token * outputs + output, inputs,     \
                  outputs, ahead, pace);                                                                        \
    break;
        switch (end - token < TILE ? end - token : TILE) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
      }
    }
  }
}
