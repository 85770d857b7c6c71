// Vector arithmetic for the decoder's kernels. Tensors are contiguous and hold `stored` numbers: bfloat16 if the
// compiler is given BFLOAT16, or else float32. All sums are in float32.

#include <immintrin.h>
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#define INTRINSIC(name) _mm512_##name
#elif defined(__AVX__)
#define LANES 8
#define INTRINSIC(name) _mm256_##name
#else
#define LANES 4
#define INTRINSIC(name) _mm_##name
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef float floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(2)));
typedef struct { floats first, second; } Pair; // 2 * LANES neighbours, in the order that is quickest to read

#ifdef BFLOAT16
typedef uint16_t stored;
typedef union { float value; uint32_t bits; } pun;
INLINE float load(stored x) { return (pun){.bits = (uint32_t)x << 16}.value; }
INLINE uint32_t rounded_bits(float x) { // to the nearest, ties to even. NaN stays NaN
  uint32_t bits = (pun){x}.bits;
  return (x == x ? bits + 0x7fff + (bits >> 16 & 1) : 0x7fc00000) >> 16;
}
INLINE stored rounded(float x) { return rounded_bits(x); }
INLINE Pair load_pair(const stored *x) {
  return (Pair){(floats)(*(const ints *)x << 16), (floats)(*(const ints *)x & ~0xffff)};
}
INLINE void store_pair(stored *x, Pair pair) {
#pragma omp simd
  for (int i = 0; i < LANES; i++)
    ((uint32_t *)x)[i] = rounded_bits(((float *)&pair.first)[i]) | rounded_bits(((float *)&pair.second)[i]) << 16;
}
#else
typedef float stored;
INLINE float load(stored x) { return x; }
INLINE stored rounded(float x) { return x; }
INLINE Pair load_pair(const stored *x) { return (Pair){((const floats *)x)[0], ((const floats *)x)[1]}; }
INLINE void store_pair(stored *x, Pair pair) { ((floats *)x)[0] = pair.first, ((floats *)x)[1] = pair.second; }
#endif

// `sum`, with the products of 2 * LANES numbers of `a` and `b` spread over its lanes.
#if defined(BFLOAT16) && defined(__AVX512BF16__)
INLINE floats add_products(floats sum, const stored *a, const stored *b) {
  return _mm512_dpbf16_ps(sum, (__m512bh) * (const ints *)a, (__m512bh) * (const ints *)b);
}
#else
INLINE floats add_products(floats sum, const stored *a, const stored *b) {
  Pair x = load_pair(a), y = load_pair(b);
  return sum + x.first * y.first + x.second * y.second;
}
#endif

INLINE ints lane_numbers(void) {
  static const int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return *(const ints *)numbers;
}

INLINE floats choose(ints which, floats yes, floats no) { return (floats)((which & (ints)yes) | (~which & (ints)no)); }

// Both give `b` if either is NaN.
INLINE floats larger(floats a, floats b) { return INTRINSIC(max_ps)(a, b); }
INLINE floats smaller(floats a, floats b) { return INTRINSIC(min_ps)(a, b); }

// In every lane, the largest of all lanes.
INLINE floats largest(floats x) {
  UNROLLED for (int round = 0; round < __builtin_ctz(LANES); round++)
    x = larger(x, __builtin_shuffle(x, lane_numbers() ^ 1 << round));
  return x;
}

// Adds up each vector's lanes, in place. Every round halves the `count` vectors, and after all rounds from 0 the sum
// of vector j is in lane j of the first.
INLINE floats fold(floats *vectors, int count, int first_round) {
  UNROLLED for (int round = 0; round < __builtin_ctz(count); round++) {
    int bit = first_round + round;
    ints own = lane_numbers() + (lane_numbers() >> bit & 1) * LANES, other = own ^ 1 << bit;
    UNROLLED for (int j = 0; j < count >> (round + 1); j++)
      vectors[j] = __builtin_shuffle(vectors[2 * j], vectors[2 * j + 1], own) +
                   __builtin_shuffle(vectors[2 * j], vectors[2 * j + 1], other);
  }
  return vectors[0];
}

// e^x to float32's precision: 0 at -88 and below, and constant above 88. libm's takes one number at a time.
INLINE floats exponential(floats x) {
  const float integral = 12582912 + 127; // adding 1.5 * 2^23 leaves the nearest integer in the low bits
  floats bounded = larger((floats){0} - 88, smaller((floats){0} + 88, x)), shifted = bounded * 1.44269504f + integral;
  floats twos = shifted - integral, r = bounded - twos * 0.693359375f + twos * 2.12194440e-4f;
  floats series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
  return series * (floats)((ints)shifted << 23);
}

INLINE float inverse_rms(const float *x, int64_t size, float mean, float epsilon) {
  float squares = 0;
#pragma omp simd reduction(+ : squares)
  for (int64_t i = 0; i < size; i++) squares += (x[i] - mean) * (x[i] - mean);
  return 1 / sqrtf(squares / size + epsilon);
}
