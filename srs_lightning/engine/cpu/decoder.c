// A decoder's forward pass as a list of steps, each of which reads what the last one wrote. decoder.py makes the list.
// With few tokens a step takes microseconds, so a return to Python after each would cost a fifth of the time.

#include "attention.c"

typedef struct {
  const Layout *layout;
  float *residual;       // (tokens, width), in float32 whatever the model's type
  stored *const *cache;  // the keys and then the values of each layer that is yet to run
  const int64_t *wanted; // the tokens whose last hidden states are asked for
  float *spare;          // (wanted, width)
  int64_t tokens, wanted_count, width, threads;
} Pass;

typedef struct {
  void (*kernel)(const void *settings, Pass *pass, const stored *in, stored *out);
  const void *settings;
} Call;

// The steps write to the two buffers in turn. Each must hold the widest output.
void run(const Call *steps, int count, Pass *pass, const stored *in, stored *even, stored *odd) {
  for (int index = 0; index < count; index++) {
    stored *out = index % 2 ? odd : even;
    steps[index].kernel(steps[index].settings, pass, in, out);
    in = out;
  }
}

typedef struct {
  void (*matmul)(const stored *, const void *, const float *, stored *, int64_t, int64_t, int64_t, int);
  const void *weights;
  const float *bias;
  int64_t inputs, outputs;
} Linear;

void linear(const Linear *layer, Pass *pass, const stored *in, stored *out) {
  layer->matmul(in, layer->weights, layer->bias, out, pass->tokens, layer->inputs, layer->outputs, pass->threads);
}

typedef struct {
  const float *gain, *bias; // RMSNorm has no bias, and LayerNorm has one
  float epsilon;
} Norm;

// Adds `in` to the residual stream, and gives the stream's norm.
void add_and_norm(const Norm *norm, Pass *pass, const stored *in, stored *out) {
  int64_t width = pass->width;
#pragma omp parallel for num_threads(pass->threads) if (pass->tokens > 16)
  for (int64_t token = 0; token < pass->tokens; token++) {
    const float *gain = norm->gain, *bias = norm->bias;
    float *own = pass->residual + token * width, sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < width; i++) sum += own[i] += load(in[token * width + i]);
    float mean = bias ? sum / width : 0, scale = inverse_rms(own, width, mean, norm->epsilon);
    stored *normed = out + token * width;
    if (bias)
      for (int64_t i = 0; i < width; i++) normed[i] = rounded((own[i] - mean) * scale * gain[i] + bias[i]);
    else
      for (int64_t i = 0; i < width; i++) normed[i] = rounded(own[i] * scale * gain[i]);
  }
}

void attention(const Heads *heads, Pass *pass, const stored *in, stored *out) {
  attend(pass->layout, heads, in, pass->cache[0], pass->cache[1], out, pass->threads);
  pass->cache += 2;
}

// Drops the other tokens from `in` and from the residual stream.
void keep_wanted(const int64_t *width, Pass *pass, const stored *in, stored *out) {
  for (int64_t i = 0; i < pass->wanted_count; i++) {
    memcpy(out + i * *width, in + pass->wanted[i] * *width, *width * sizeof *out);
    memcpy(pass->spare + i * pass->width, pass->residual + pass->wanted[i] * pass->width, pass->width * sizeof(float));
  }
  pass->residual = pass->spare, pass->tokens = pass->wanted_count;
}

INLINE floats sigmoid_times(floats gate, floats x) { return x / (1 + exponential(-gate)); }

// SiLU of each token's first `width` numbers, times the rest.
void swiglu(const int64_t *width, Pass *pass, const stored *in, stored *out) {
#pragma omp parallel for num_threads(pass->threads) if (pass->tokens > 4)
  for (int64_t token = 0; token < pass->tokens; token++)
    for (int64_t i = 0, size = *width; i < size; i += 2 * LANES) {
      Pair x = load_pair(in + 2 * token * size + i), y = load_pair(in + (2 * token + 1) * size + i);
      Pair gated = {sigmoid_times(x.first, x.first * y.first), sigmoid_times(x.second, x.second * y.second)};
      store_pair(out + token * size + i, gated);
    }
}

INLINE floats tanh_gelu(floats x) { return sigmoid_times(1.59576912f * x * (1 + 0.044715f * x * x), x); }

void gelu(const int64_t *width, Pass *pass, const stored *in, stored *out) {
  int64_t size = pass->tokens * *width;
#pragma omp parallel for num_threads(pass->threads) if (pass->tokens > 4)
  for (int64_t i = 0; i < size; i += 2 * LANES) {
    Pair x = load_pair(in + i);
    store_pair(out + i, (Pair){tanh_gelu(x.first), tanh_gelu(x.second)});
  }
}
