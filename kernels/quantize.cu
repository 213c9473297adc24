// Codes of rows that have been projected already. A warp owns a row.
#include "codes.cuh"

// Given: kBits. x is the projection of `originals`.
struct Arguments { int width; float step; const float* centre; const float* originals; i64 stride; i64 in_dim; };

KERNEL(kThreads) quantize(Batch<float, unsigned char> batch, Arguments a) {
  const i64 row = (i64(blockIdx.x) * kThreads + threadIdx.x) / 32;
  const int lane = threadIdx.x % 32;
  if (row >= batch.rows) return;
  const float *y = batch.x + row * batch.x_stride, *x = a.originals + row * a.stride;
  float squares = 0, original = 0;
  for (i64 i = lane; i < a.in_dim; i += 32) original += x[i] * x[i];
  for (int i = lane; i < a.width; i += 32) squares += (y[i] - a.centre[i]) * (y[i] - a.centre[i]);
  write_code<kBits>(batch.y + row * batch.y_stride, a.width, a.step, warp_sum(squares), warp_sum(original), [&](int i, int) {
    Pack<float, 8> r;
#pragma unroll
    for (int j = 0; j < 8; ++j) r.at[j] = i + j < a.width ? y[i + j] - a.centre[i + j] : 0;
    return r;
  });
}
