// y = scale * the sum of a row's segments, in order. A thread owns an output.
#include "common.cuh"

template <class Y>
__global__ void __launch_bounds__(kThreads)
reduce(const Sum<Y>* terms, int segments, int padded, Y* y, i64 y_stride, i64 rows, int out_dim,
       Sum<Y> scale) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / out_dim, i = item % out_dim;
  if (row >= rows) return;
  Sum<Y> total = 0;
  for (int s = 0; s < segments; ++s) total += terms[(row * segments + s) * padded + i];
  y[row * y_stride + i] = narrow<Y>(scale * total);
}
