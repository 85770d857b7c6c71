// A matmul on packed weights. matmul.py compiles and calls it, with LANES of 8 for AVX2 or 16 for AVX-512.
// With few tokens the time goes on fetching the weights, so it fetches each panel while it multiplies the last.
//
// It is in float32 unless it is given one of these:
//   HALVED    The weights are stored as bfloat16 and widened exactly, which halves the memory that a step reads.
//   BFLOAT16  Inputs, weights and outputs are bfloat16. It needs AVX-512 BF16, and an even number of inputs.

#include <stdint.h>

#define PANEL (2 * LANES)             // outputs whose weights lie together, as (inputs / DEPTH, PANEL, DEPTH)
#define TILE (LANES == 16 ? 8 : 6)    // tokens whose sums for a panel stay in the registers
#define NEAR_BYTES 8192               // that a lone tile fetches ahead: a whole panel would overshoot a thread's share
#define STRETCH_BYTES (37500 * LANES) // of the tokens that stay in the cache while all panels pass
#define INLINE static inline __attribute__((always_inline))

typedef float floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef uint32_t pairs __attribute__((vector_size(4 * LANES), aligned(4)));

#ifdef BFLOAT16
#include <immintrin.h>
#define DEPTH 2 // inputs that one instruction multiplies
typedef uint16_t stored;
INLINE floats add_product(floats sum, const stored *in, floats weights) {
  return _mm512_dpbf16_ps(sum, (__m512bh)_mm512_set1_epi32(*(const int32_t *)in), (__m512bh)weights);
}
INLINE void store(stored *out, floats left, floats right) {
  _mm512_storeu_si512(out, (__m512i)_mm512_cvtne2ps_pbh(right, left));
}
#else
#define DEPTH 1
typedef float stored;
INLINE floats add_product(floats sum, const stored *in, floats weights) { return sum + *in * weights; }
INLINE void store(stored *out, floats left, floats right) { ((floats *)out)[0] = left, ((floats *)out)[1] = right; }
#endif

#ifdef HALVED
typedef uint16_t weight;
#else
typedef stored weight;
#endif
#define STEP_BYTES (PANEL * DEPTH * sizeof(weight))

INLINE void multiply_tile(int tokens, const stored *in, const weight *panel, const floats *bias, stored *out,
                          int64_t inputs, int64_t outputs, const char *ahead, int64_t pace) {
  floats left[TILE], right[TILE];
  for (int token = 0; token < tokens; token++) left[token] = bias[0], right[token] = bias[1];
#pragma GCC unroll 2
  for (int64_t i = 0; i < inputs; i += DEPTH, panel += PANEL * DEPTH, ahead += pace) {
    __builtin_prefetch(ahead, 0, 2);
    if (STEP_BYTES > 64) __builtin_prefetch(ahead + pace / 2, 0, 2);
#ifdef HALVED // outputs j and j + LANES share 32 bits
    floats first = (floats)(*(const pairs *)panel << 16), second = (floats)(*(const pairs *)panel & 0xffff0000);
#else
    floats first = ((const floats *)panel)[0], second = ((const floats *)panel)[1];
#endif
    for (int token = 0; token < tokens; token++) {
      left[token] = add_product(left[token], in + token * inputs + i, first);
      right[token] = add_product(right[token], in + token * inputs + i, second);
    }
  }
  for (int token = 0; token < tokens; token++) store(out + token * outputs, left[token], right[token]);
}

// out = in * transposed weights + bias. The last panel holds the last PANEL outputs, and may overlap the one before.
void matmul(const stored *in, const weight *weights, const float *bias, stored *out, int64_t tokens, int64_t inputs,
            int64_t outputs, int threads) {
  int64_t stretch = (STRETCH_BYTES / (inputs * sizeof(stored) * TILE) + 1) * TILE;
#pragma omp parallel num_threads(threads)
  for (int64_t first = 0; first < tokens; first += stretch) {
    int64_t end = first + stretch < tokens ? first + stretch : tokens, tiles = (end - first + TILE - 1) / TILE;
    int64_t even = (end - first) / tiles, larger = (end - first) % tiles; // a small last tile would idle the FMA units
    int64_t pace = (STEP_BYTES + tiles - 1) / tiles; // each tile fetches its share of the next panel
#pragma omp for schedule(static) nowait
    for (int64_t packed = 0; packed < outputs; packed += PANEL) {
      int64_t output = packed + PANEL < outputs ? packed : outputs - PANEL;
      const weight *panel = weights + packed * inputs;
      const char *ahead = (const char *)panel + (tiles == 1 ? NEAR_BYTES : PANEL * inputs * sizeof(weight));
      for (int64_t tile = 0, token = first, size; tile < tiles; tile++, token += size, ahead += pace * inputs / DEPTH) {
        size = even + (tile < larger);
#define CASE(count) /* a constant count keeps the sums in registers */                 \
  if (count <= TILE && size == count)                                                  \
    multiply_tile(count, in + token * inputs, panel, (const floats *)(bias + output),  \
                  out + token * outputs + output, inputs, outputs, ahead, pace);
        CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
      }
    }
  }
}
