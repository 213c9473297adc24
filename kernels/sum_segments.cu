// y = scale * the sum of a row's terms, one for each segment, in order. A thread owns an output.
#include "common.cuh"

// Given: Y.
struct Arguments { int segments; int padded; int out_dim; Scale scale; };

KERNEL(kThreads) sum_segments(Batch<Sum<Y>, Y> batch, Arguments a) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / a.out_dim, i = item % a.out_dim;
  if (row >= batch.rows) return;
  Sum<Y> total = 0;
  for (int s = 0; s < a.segments; ++s) total += batch.x[(row * a.segments + s) * a.padded + i];
  batch.y[row * batch.y_stride + i] = narrow<Y>(a.scale.of<Y>() * total);
}
