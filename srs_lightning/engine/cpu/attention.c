// Tree attention on a CPU, with RoPE and QK norm. It is compiled as part of decoder.c.
// The compiler is given SIZE, the width of a head and a multiple of 32.

#include <string.h>

#include "vectors.h"

#define PAIRS (SIZE / (2 * LANES))
#define BUNDLE 4                  // queries that read each key and value together
#define RUN (LANES == 16 ? 4 : 2) // keys whose products with a bundle stay in the registers
#define BLOCK 64                  // positions that pass through the softmax together

// Where one forward pass's tokens lie in the KV cache. The tokens of a row lie together.
typedef struct {
  int64_t rows, slots;                  // `rows` of the pass, `slots` of a row
  const int64_t *bounds;                // the first token of each row, and then the number of tokens
  const int64_t *row, *position, *path; // of each token. Its sequence has the slot `paths[path + p]` at position p
  const int64_t *paths;                 // padded, so that a whole vector of slots can be read at any position
  const float *cos, *sin;               // (tokens, SIZE), or null without RoPE
} Layout;

typedef struct {
  int64_t heads, shared, window;      // `shared` counts the KV heads. A window of 0 is none
  const float *query_gain, *key_gain; // null where heads are not normed
  float scale, epsilon;
} Heads;

// One head of one token, after its QK norm and RoPE.
INLINE void rotate(const Layout *layout, const Heads *h, int64_t token, const stored *head, const float *gain,
                   stored *restrict turned) {
  float x[SIZE];
  for (int i = 0; i < SIZE; i++) x[i] = load(head[i]);
  if (gain) {
    float scale = inverse_rms(x, SIZE, 0, h->epsilon);
    for (int i = 0; i < SIZE; i++) x[i] *= scale * gain[i];
  }
  if (layout->cos) {
    const float *cos = layout->cos + token * SIZE, *sin = layout->sin + token * SIZE;
    for (int i = 0, j = SIZE / 2; j < SIZE; i++, j++) {
      float first = x[i], second = x[j];
      x[i] = first * cos[i] - second * sin[i], x[j] = second * cos[j] + first * sin[j];
    }
  }
  for (int i = 0; i < SIZE; i++) turned[i] = rounded(x[i]);
}

// Queries of one sequence and one KV head, with their softmax so far.
typedef struct {
  stored queries[BUNDLE][SIZE];
  Pair sums[BUNDLE][PAIRS];
  floats weights[BUNDLE][BLOCK / LANES], best[BUNDLE], total[BUNDLE];
  int32_t earliest[BUNDLE], latest[BUNDLE]; // the positions that each may see
  const stored *keys, *values;
  const int64_t *path;
  float scale;
  int64_t slots;
} __attribute__((aligned(64))) Bundle;

// The weights have pushed the KV cache out to memory. So `score` fetches the values that `add_values` will read, and
// `add_values` the next keys.
INLINE void fetch(const stored *x, int size) {
  for (int i = 0; i < size; i += 64 / sizeof(stored)) __builtin_prefetch(x + i);
}

// Sets `weights` to the logits of the positions from `first` to `end`, or minus infinity where a query may not look.
INLINE void score(int count, Bundle *b, int first, int end) {
  for (int at = first; at < end; at += LANES) {
    floats folded[BUNDLE][LANES / RUN];
#pragma GCC unroll 1
    for (int run = 0; run < LANES / RUN; run++) {
      const int64_t *slots = b->path + at + run * RUN;
      floats dots[BUNDLE][RUN];
      UNROLLED for (int j = 0; j < RUN; j++) fetch(b->values + slots[j] * SIZE, SIZE);
      UNROLLED for (int i = 0; i < SIZE; i += 2 * LANES)
        UNROLLED for (int j = 0; j < RUN; j++)
          UNROLLED for (int q = 0; q < count; q++)
            dots[q][j] = add_products(i ? dots[q][j] : (floats){0}, b->queries[q] + i, b->keys + slots[j] * SIZE + i);
      UNROLLED for (int q = 0; q < count; q++) folded[q][run] = fold(dots[q], RUN, 0);
    }
    ints position = at + lane_numbers();
    UNROLLED for (int q = 0; q < count; q++) {
      ints visible = (position >= b->earliest[q]) & (position <= b->latest[q]);
      floats logits = fold(folded[q], LANES / RUN, __builtin_ctz(RUN)) * b->scale;
      b->weights[q][(at - first) / LANES] = choose(visible, logits, (floats){0} - INFINITY);
    }
  }
}

// Turns a query's logits into weights, and rescales its sums to the largest logit so far.
INLINE void exponentiate(Bundle *b, int q, int vectors) {
  floats best = b->best[q], total = {0};
  for (int j = 0; j < vectors; j++) best = larger(b->weights[q][j], best);
  best = largest(best);
  for (int j = 0; j < vectors; j++) total += b->weights[q][j] = exponential(b->weights[q][j] - best);
  floats kept = exponential(b->best[q] - best);
  for (int i = 0; i < PAIRS; i++) b->sums[q][i].first *= kept, b->sums[q][i].second *= kept;
  b->best[q] = best, b->total[q] = b->total[q] * kept + total;
}

INLINE void add_values(int count, Bundle *b, int first, int end) {
  const int width = PAIRS % 2 == 0 && 4 * count <= LANES ? 2 : 1; // of the sums that fit in the registers
  for (int start = 0; start < PAIRS; start += width) {
    Pair sums[BUNDLE][2];
    UNROLLED for (int q = 0; q < count; q++)
      UNROLLED for (int i = 0; i < width; i++) sums[q][i] = b->sums[q][start + i];
    for (int at = first, last = b->latest[count - 1]; at < end; at++) {
      int64_t coming = at + BLOCK <= last ? b->path[at + BLOCK] : b->slots + at + BLOCK - last - 1; // the next head's
      fetch(b->keys + coming * SIZE + start * 2 * LANES, width * 2 * LANES);
      UNROLLED for (int i = 0; i < width; i++) {
        Pair value = load_pair(b->values + b->path[at] * SIZE + (start + i) * 2 * LANES);
        UNROLLED for (int q = 0; q < count; q++) {
          float weight = ((const float *)b->weights[q])[at - first];
          sums[q][i].first += weight * value.first, sums[q][i].second += weight * value.second;
        }
      }
    }
    UNROLLED for (int q = 0; q < count; q++)
      UNROLLED for (int i = 0; i < width; i++) b->sums[q][start + i] = sums[q][i];
  }
}

INLINE void attend_bundle(int count, Bundle *b) {
  UNROLLED for (int q = 0; q < count; q++)
    UNROLLED for (int i = 0; i < PAIRS; i++) b->sums[q][i].first = b->sums[q][i].second = (floats){0};
  for (int first = b->earliest[0], last = b->latest[count - 1]; first <= last; first += BLOCK) {
    int end = first + BLOCK <= last ? first + BLOCK : last + 1;
    score(count, b, first, end);
    for (int q = 0; q < count; q++) exponentiate(b, q, (end - first + LANES - 1) / LANES);
    add_values(count, b, first, end);
  }
}

// The queries of the tokens from `first` to `end` that share one KV head. `keys` and `values` are that head's.
static void attend_row(const Layout *layout, const Heads *h, int64_t shared, int64_t first, int64_t end,
                       const stored *qkv, const stored *keys, const stored *values, stored *out) {
  int64_t group = h->heads / h->shared;
  Bundle b;
  b.keys = keys, b.values = values, b.scale = h->scale, b.slots = layout->slots;
  for (int64_t token = first, member = 0; token < end;) {
    int64_t path = layout->path[token], count = 0;
    stored *targets[BUNDLE];
    for (; count < BUNDLE && token < end && layout->path[token] == path; count++) {
      int64_t head = shared * group + member, position = layout->position[token];
      const stored *query = qkv + (token * (h->heads + 2 * h->shared) + head) * SIZE;
      rotate(layout, h, token, query, h->query_gain, b.queries[count]);
      b.earliest[count] = h->window && position >= h->window ? position - h->window + 1 : 0;
      b.latest[count] = position;
      b.best[count] = (floats){0} - 1e38f, b.total[count] = (floats){0};
      targets[count] = out + (token * h->heads + head) * SIZE;
      if (++member == group) token++, member = 0;
    }
    b.path = layout->paths + path;
    switch (count) { // a constant count keeps the sums in registers
      case 1: attend_bundle(1, &b); break;
      case 2: attend_bundle(2, &b); break;
      case 3: attend_bundle(3, &b); break;
      case 4: attend_bundle(4, &b); break;
    }
    for (int q = 0; q < count; q++) {
      float total = 0;
      for (int j = 0; j < LANES; j++) total += b.total[q][j];
      for (int i = 0; i < PAIRS; i++)
        store_pair(targets[q] + i * 2 * LANES, (Pair){b.sums[q][i].first / total, b.sums[q][i].second / total});
    }
  }
}

// Writes the tokens' keys and values into the cache, then attends. qkv is (tokens, heads + 2 * shared, SIZE).
void attend(const Layout *layout, const Heads *h, const stored *qkv, stored *keys, stored *values, stored *out,
            int threads) {
#pragma omp parallel for collapse(2) schedule(guided) num_threads(threads)
  for (int64_t row = 0; row < layout->rows; row++)
    for (int64_t shared = 0; shared < h->shared; shared++) {
      int64_t first = layout->bounds[row], end = layout->bounds[row + 1];
      int64_t own = (layout->row[first] * h->shared + shared) * layout->slots * SIZE;
      for (int64_t token = first; token < end; token++) {
        const stored *key = qkv + (token * (h->heads + 2 * h->shared) + h->heads + shared) * SIZE;
        int64_t at = own + layout->paths[layout->path[token] + layout->position[token]] * SIZE;
        rotate(layout, h, token, key, h->key_gain, keys + at);
        memcpy(values + at, key + h->shared * SIZE, SIZE * sizeof(stored));
      }
      attend_row(layout, h, shared, first, end, qkv, keys + own, values + own, out);
    }
}
