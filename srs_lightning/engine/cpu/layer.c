// A Llama layer's RMSNorm, RoPE, attention and SwiGLU, fused for a CPU. layer.py compiles and calls it.
// Tensors are contiguous and hold `stored` numbers. All sums are in float32.
// The compiler is given SIZE, the width of a head and a multiple of 32, and BFLOAT16 if that is the model's type.

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#define RUN 8    // sums that are kept in registers together
#define BLOCK 32 // cache slots that are read together
#define PREFIX -1  // as in attention.py

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));

#ifdef BFLOAT16
typedef uint16_t stored;
typedef union { float value; uint32_t bits; } pun;
static inline float load(stored x) { return (pun){.bits = (uint32_t)x << 16}.value; }
static inline stored rounded(float x) { // to the nearest, ties to even. NaN stays NaN
  uint32_t bits = (pun){x}.bits;
  return (x == x ? bits + 0x7fff + (bits >> 16 & 1) : 0x7fc00000) >> 16;
}
#else
typedef float stored;
static inline float load(stored x) { return x; }
static inline stored rounded(float x) { return x; }
#endif

static inline floats choose(ints which, floats yes, floats no) {
  return (floats)((which & (ints)yes) | (~which & (ints)no));
}

// e^x to float32's precision: 0 below -87, and constant above 88. libm's takes one number at a time.
static inline floats exponential(floats x) {
  const float integral = 12582912; // adding 1.5 * 2^23 leaves the nearest integer in the low bits
  floats bounded = choose(x > 88, (floats){0} + 88, x), shifted = bounded * 1.44269504f + integral;
  floats twos = shifted - integral, r = bounded - twos * 0.693359375f + twos * 2.12194440e-4f;
  floats series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
  return choose(x < -87, (floats){0}, series * (floats)(((ints)shifted + 127) << 23));
}

static inline float inverse_rms(const float *x, int64_t size, float epsilon) {
  float squares = 0;
#pragma omp simd reduction(+ : squares)
  for (int64_t i = 0; i < size; i++) squares += x[i] * x[i];
  return 1 / sqrtf(squares / size + epsilon);
}

// residual += update, if there is one. Then normed = RMSNorm(residual).
void add_and_norm(float *residual, const stored *update, const stored *gain, stored *normed, int64_t tokens,
                  int64_t width, float epsilon, int threads) {
#pragma omp parallel for num_threads(threads) if (tokens > 16)
  for (int64_t token = 0; token < tokens; token++) {
    float *own = residual + token * width;
    if (update)
      for (int64_t i = 0; i < width; i++) own[i] += load(update[token * width + i]);
    float scale = inverse_rms(own, width, epsilon);
    for (int64_t i = 0; i < width; i++) normed[token * width + i] = rounded(own[i] * scale * load(gain[i]));
  }
}

// SiLU of each token's first `width` numbers, times the rest. LANES divides `width`.
void gate(const stored *restrict both, stored *restrict gated, int64_t tokens, int64_t width, int threads) {
#pragma omp parallel for num_threads(threads) if (tokens > 4)
  for (int64_t token = 0; token < tokens; token++) {
    const stored *own = both + 2 * token * width;
    float values[width] __attribute__((aligned(sizeof(floats))));
    for (int64_t i = 0; i < width; i++) values[i] = load(own[i]);
    for (floats *x = (floats *)values; x < (floats *)(values + width); x++) *x /= 1 + exponential(-*x);
    for (int64_t i = 0; i < width; i++) gated[token * width + i] = rounded(values[i] * load(own[width + i]));
  }
}

// One forward pass over the KV cache, as attention.py's ForwardBatch lays it out. The tokens of a row lie together.
typedef struct {
  int64_t tokens, rows, slots;       // `rows` of the pass, `slots` of a row
  const int64_t *row, *slot;         // each token's place in the cache
  const int64_t *bounds;             // the first token of each row, and then `tokens`
  const int64_t *owners, *positions; // (cache rows, slots)
  const float *cos, *sin;            // (tokens, SIZE), or null where the model's own code has seen to positions
} ForwardBatch;

typedef struct {
  int64_t heads, shared, window;       // `shared` counts the KV heads. A window of 0 is none
  const stored *query_gain, *key_gain; // null where heads are not normed
  float scale, epsilon;
} Heads;

// One head of one token, after its QK norm and RoPE.
static inline void rotate(const ForwardBatch *pass, const Heads *h, int64_t token, const stored *head, const stored *gain,
                          float *restrict turned) {
  int64_t half = SIZE / 2;
  float x[SIZE];
  for (int64_t i = 0; i < SIZE; i++) x[i] = load(head[i]);
  if (gain) {
    float scale = inverse_rms(x, SIZE, h->epsilon);
    for (int64_t i = 0; i < SIZE; i++) x[i] *= scale * load(gain[i]);
  }
  if (!pass->cos) {
    memcpy(turned, x, sizeof x);
    return;
  }
  const float *cos = pass->cos + token * SIZE, *sin = pass->sin + token * SIZE;
  for (int64_t i = 0; i < half; i++) {
    turned[i] = x[i] * cos[i] - x[half + i] * sin[i];
    turned[half + i] = x[half + i] * cos[half + i] + x[i] * sin[half + i];
  }
}

// What one instruction multiplies in each lane: two bfloat16 numbers where the CPU can, or else one float32.
#if defined(BFLOAT16) && defined(__AVX512BF16__)
#include <immintrin.h>
typedef stored factor;
static inline factor as_factor(float x) { return rounded(x); }
static inline floats add_product(floats sum, ints queries, const factor *key) {
  return _mm512_dpbf16_ps(sum, (__m512bh)queries, (__m512bh)_mm512_set1_epi32(*(const int32_t *)key));
}
#else
typedef float factor;
static inline factor as_factor(float x) { return x; }
static inline floats add_product(floats sum, ints queries, const factor *key) { return sum + (floats)queries * *key; }
#endif
#define FACTORS (4 / (int)sizeof(factor))

// Queries of one row that share their keys, one in each lane, so that a softmax needs no sum across lanes.
typedef struct {
  ints queries[SIZE / FACTORS], slot, owner, earliest;
  floats best, total; // the softmax so far: its largest logit, and its denominator
  floats sums[LANES][SIZE / LANES];
  int count;
} Tile;

// Some slots of one head's cache row, with the owners and positions of the whole row.
typedef struct {
  const stored *keys, *values;
  const int64_t *owners, *positions;
  int64_t slots[BLOCK];
  int count;
} Block;

// Each query's logit for each slot, or minus infinity where it may not look.
static inline void score(const Tile *tile, const Block *block, float scale, floats *logits) {
  for (int first = 0; first < block->count; first += RUN) {
    factor keys[RUN][SIZE];
    for (int j = 0; j < RUN; j++) {
      int64_t at = block->slots[first + j < block->count ? first + j : first] * SIZE;
      for (int i = 0; i < SIZE; i++) keys[j][i] = FACTORS == 1 ? load(block->keys[at + i]) : block->keys[at + i];
      for (int i = 0; i < SIZE; i += 64 / sizeof(stored)) { // the weights have pushed the cache out to memory
        __builtin_prefetch(block->keys + at + 2 * RUN * SIZE + i);
        __builtin_prefetch(block->values + at + i);
      }
    }
    floats sums[RUN] = {0};
    for (int i = 0; i < SIZE / FACTORS; i++)
      for (int j = 0; j < RUN; j++) sums[j] = add_product(sums[j], tile->queries[i], keys[j] + i * FACTORS);
    for (int j = 0; j < RUN; j++) logits[first + j] = sums[j] * scale;
  }
  for (int j = 0; j < block->count; j++) {
    int32_t slot = block->slots[j], owner = block->owners[slot], position = block->positions[slot];
    ints visible = (tile->slot >= slot) & (tile->earliest <= position);
    if (owner != PREFIX) visible &= tile->owner == owner;
    logits[j] = choose(visible, logits[j], (floats){0} - INFINITY);
  }
}

// Each query's sum of values shrinks by `kept`, and gains the block's. Four queries go at a time.
static inline void add_values(Tile *tile, const Block *block, const floats *weights, floats kept) {
  floats values[BLOCK][SIZE / LANES];
  for (int j = 0; j < block->count; j++)
    for (int i = 0; i < SIZE; i++) ((float *)values[j])[i] = load(block->values[block->slots[j] * SIZE + i]);
  for (int lane = 0; lane < tile->count; lane += 4)
    for (int i = 0; i < SIZE / LANES; i += 2) {
      floats sums[RUN];
      for (int k = 0; k < RUN; k++) sums[k] = tile->sums[lane + k / 2][i + k % 2] * kept[lane + k / 2];
      for (int j = 0; j < block->count; j++)
        for (int k = 0; k < RUN; k++) sums[k] += ((const float *)&weights[j])[lane + k / 2] * values[j][i + k % 2];
      for (int k = 0; k < RUN; k++) tile->sums[lane + k / 2][i + k % 2] = sums[k];
    }
}

static inline void attend_to_block(Tile *tile, const Block *block, float scale) {
  floats weights[BLOCK], best = tile->best, total = {0};
  score(tile, block, scale, weights);
  for (int j = 0; j < block->count; j++) best = choose(weights[j] > best, weights[j], best);
  for (int j = 0; j < block->count; j++) total += weights[j] = exponential(weights[j] - best);
  floats kept = exponential(tile->best - best);
  tile->best = best, tile->total = tile->total * kept + total;
  add_values(tile, block, weights, kept);
}

// The queries from `first` to `end` of one shared head, counted token by token. `keys` and `values` are their row's.
static inline void attend_tile(const ForwardBatch *pass, const Heads *h, int64_t shared, int64_t first,
                               int64_t end, const stored *qkv, const stored *keys, const stored *values, stored *out) {
  int64_t group = h->heads / h->shared, start = pass->row[first / group] * pass->slots, least = INT64_MAX, most = PREFIX;
  Block block = {keys, values, pass->owners + start, pass->positions + start};
  Tile tile = {.best = (floats){0} - 1e38f, .count = end - first};
  for (int lane = 0; lane < tile.count; lane++) {
    int64_t token = (first + lane) / group, head = shared * group + (first + lane) % group;
    int64_t slot = pass->slot[token], owner = block.owners[slot];
    float turned[SIZE];
    factor query[SIZE];
    rotate(pass, h, token, qkv + (token * (h->heads + 2 * h->shared) + head) * SIZE, h->query_gain, turned);
    for (int i = 0; i < SIZE; i++) query[i] = as_factor(turned[i]);
    for (int i = 0; i < SIZE / FACTORS; i++) ((int32_t *)&tile.queries[i])[lane] = ((int32_t *)query)[i];
    tile.slot[lane] = slot, tile.owner[lane] = owner;
    tile.earliest[lane] = h->window ? block.positions[slot] - h->window + 1 : 0;
    least = owner < least ? owner : least, most = owner > most ? owner : most;
  }
  for (int64_t slot = 0, last = pass->slot[(end - 1) / group]; slot <= last; slot++) {
    int64_t owner = block.owners[slot];
    if (owner == PREFIX || (least <= owner && owner <= most)) block.slots[block.count++] = slot;
    if (block.count == BLOCK || slot == last) {
      attend_to_block(&tile, &block, h->scale);
      block.count = 0;
    }
  }
  for (int lane = 0; lane < tile.count; lane++) {
    stored *own = out + ((first + lane) / group * h->heads + shared * group + (first + lane) % group) * SIZE;
    float share = 1 / tile.total[lane];
    for (int i = 0; i < SIZE; i++) own[i] = rounded(((float *)tile.sums[lane])[i] * share);
  }
}

static inline floats widened(const stored *x) {
  typedef stored narrow __attribute__((vector_size(sizeof(stored) * LANES), aligned(sizeof(stored))));
#ifdef BFLOAT16
  return (floats)(__builtin_convertvector(*(const narrow *)x, ints) << 16);
#else
  return *(const narrow *)x;
#endif
}

// The sum of each of LANES vectors, in the lane of its index. `lane` counts the lanes.
static inline floats sum_each(const floats *vectors, ints lane) {
  floats parts[LANES];
  for (int j = 0; j < LANES; j++) parts[j] = vectors[j];
#pragma GCC unroll 4
  for (int round = 1; round <= __builtin_ctz(LANES); round++)
#pragma GCC unroll 8
    for (int j = 0; j < LANES >> round; j++)
      parts[j] = __builtin_shuffle(parts[2 * j], parts[2 * j + 1], 2 * lane) +
                 __builtin_shuffle(parts[2 * j], parts[2 * j + 1], 2 * lane + 1);
  return parts[0];
}

// The queries of one shared head at a row's only new token. They would leave a tile half empty, so slots fill the lanes.
static inline void attend_token(const ForwardBatch *pass, const Heads *h, int64_t shared, int64_t token,
                                const stored *qkv, const stored *keys, const stored *values, stored *out) {
  int64_t group = h->heads / h->shared, start = pass->row[token] * pass->slots, last = pass->slot[token];
  const int64_t *owners = pass->owners + start, *positions = pass->positions + start;
  int64_t earliest = h->window ? positions[last] - h->window + 1 : 0;
  floats queries[group][SIZE / LANES], sums[group][SIZE / LANES], best[group], total[group];
  ints lane;
  for (int j = 0; j < LANES; j++) lane[j] = j;
  memset(sums, 0, sizeof sums);
  for (int64_t q = 0; q < group; q++) {
    const stored *head = qkv + (token * (h->heads + 2 * h->shared) + shared * group + q) * SIZE;
    rotate(pass, h, token, head, h->query_gain, (float *)queries[q]);
    best[q] = (floats){0} - 1e38f, total[q] = (floats){0};
  }
  for (int64_t slot = 0; slot <= last;) { // the last slot is the token's own, so no round is empty
    int64_t seen[LANES], count = 0;
    for (; slot <= last && count < LANES; slot++)
      if ((owners[slot] == PREFIX || owners[slot] == owners[last]) && positions[slot] >= earliest)
        seen[count++] = slot * SIZE;
    for (int64_t j = count; j < LANES; j++) seen[j] = last * SIZE;
    floats dots[group][LANES], weights[group];
    for (int j = 0; j < LANES; j++) {
      floats key[SIZE / LANES];
      for (int i = 0; i < SIZE / LANES; i++) key[i] = widened(keys + seen[j] + i * LANES);
      for (int i = 0; i < SIZE; i += 64 / sizeof(stored)) { // as in `score`
        __builtin_prefetch(keys + seen[j] + 2 * LANES * SIZE + i);
        __builtin_prefetch(values + seen[j] + 2 * LANES * SIZE + i);
      }
      for (int64_t q = 0; q < group; q++) {
        floats dot = queries[q][0] * key[0];
        for (int i = 1; i < SIZE / LANES; i++) dot += queries[q][i] * key[i];
        dots[q][j] = dot;
      }
    }
    for (int64_t q = 0; q < group; q++) {
      floats logits = choose(lane < (int32_t)count, sum_each(dots[q], lane) * h->scale, (floats){0} - INFINITY);
      floats most = choose(logits > best[q], logits, best[q]);
      for (int step = 1; step < LANES; step *= 2) {
        floats other = __builtin_shuffle(most, lane ^ step);
        most = choose(other > most, other, most);
      }
      if (most[0] > best[q][0]) {
        floats kept = exponential(best[q] - most);
        for (int i = 0; i < SIZE / LANES; i++) sums[q][i] *= kept;
        best[q] = most, total[q] *= kept;
      }
      total[q] += weights[q] = exponential(logits - best[q]);
    }
    for (int i = 0; i < SIZE / LANES; i++) {
      floats part[LANES];
      for (int j = 0; j < LANES; j++) part[j] = widened(values + seen[j] + i * LANES);
      for (int64_t q = 0; q < group; q++) {
        floats sum = sums[q][i];
        for (int j = 0; j < LANES; j++) sum += ((const float *)&weights[q])[j] * part[j];
        sums[q][i] = sum;
      }
    }
  }
  for (int64_t q = 0; q < group; q++) {
    float whole = 0;
    for (int j = 0; j < LANES; j++) whole += total[q][j];
    stored *own = out + (token * h->heads + shared * group + q) * SIZE;
    for (int i = 0; i < SIZE; i++) own[i] = rounded(((float *)sums[q])[i] / whole);
  }
}

// Write the tokens' keys and values into the cache, then attend. qkv is (tokens, heads + 2 * shared, SIZE).
void attend(const ForwardBatch *pass, const Heads *h, const stored *qkv, stored *keys, stored *values, stored *out,
            int threads) {
  int64_t group = h->heads / h->shared;
#pragma omp parallel for collapse(2) schedule(dynamic) num_threads(threads)
  for (int64_t row = 0; row < pass->rows; row++)
    for (int64_t shared = 0; shared < h->shared; shared++) {
      int64_t first = pass->bounds[row], end = pass->bounds[row + 1];
      int64_t own = (pass->row[first] * h->shared + shared) * pass->slots * SIZE;
      for (int64_t token = first; token < end; token++) {
        const stored *key = qkv + (token * (h->heads + 2 * h->shared) + h->heads + shared) * SIZE;
        int64_t at = own + pass->slot[token] * SIZE;
        float turned[SIZE];
        rotate(pass, h, token, key, h->key_gain, turned);
        for (int64_t i = 0; i < SIZE; i++) keys[at + i] = rounded(turned[i]);
        memcpy(values + at, key + h->shared * SIZE, SIZE * sizeof(stored));
      }
      if (end - first == 1)
        attend_token(pass, h, shared, first, qkv, keys + own, values + own, out);
      else
        for (int64_t query = first * group; query < end * group; query += LANES) {
          int64_t stop = query + LANES < end * group ? query + LANES : end * group;
          attend_tile(pass, h, shared, query, stop, qkv, keys + own, values + own, out);
        }
    }
}
