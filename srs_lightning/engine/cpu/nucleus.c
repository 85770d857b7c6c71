// Top-p filtering with no sort. nucleus.py compiles and calls it.
// The bits of a probability order it as its value does, so a radix select finds the least one that is kept.

#include <math.h>
#include <stdint.h>

#define DIGIT 10 // bits. A probability has three such digits

typedef union { uint32_t bits; float value; } Chance;

// Sets to minus infinity the least likely scores of each row whose chances add up to `spare` at most.
// A row in which that would drop only some of several equal chances is marked in `splits_a_tie`.
void nucleus(const float *scores, const float *chances, float *kept, uint8_t *splits_a_tie, int64_t rows, int64_t width,
             float spare, int threads) {
#pragma omp parallel for num_threads(threads)
  for (int64_t row = 0; row < rows; row++) {
    const float *own = chances + row * width;
    const uint32_t *bits = (const uint32_t *)own;
    uint32_t *open = (uint32_t *)(kept + row * width); // the chances that begin as the least one does so far
    Chance least = {0};
    double dropped = 0;
    for (int64_t shift = 2 * DIGIT, count = width; shift >= 0; shift -= DIGIT) {
      double masses[1 << DIGIT] = {0};
      for (int64_t i = 0; i < count; i++) masses[bits[i] >> shift & ((1 << DIGIT) - 1)] += (Chance){bits[i]}.value;
      int digit = 0, last = (1 << DIGIT) - 1;
      while (last && !masses[last]) last--;
      while (digit < last && (float)(dropped + masses[digit]) <= spare) dropped += masses[digit++];
      least.bits = least.bits << DIGIT | digit;
      int64_t left = 0;
      for (int64_t i = 0; i < count; i++) {
        uint32_t chance = open[left] = bits[i];
        left += chance >> shift == least.bits;
      }
      bits = open, count = left;
    }
    splits_a_tie[row] = (float)(dropped + least.value) <= spare;
    for (int64_t i = 0; i < width; i++) kept[row * width + i] = own[i] < least.value ? -INFINITY : scores[row * width + i];
  }
}
