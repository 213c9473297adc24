// y = D x; y may be x. A thread owns one pack of columns in kRows rows, which share one hash.
#include "common.cuh"

// Given: T, kRows.
struct Arguments { i64 width; u64 key; };

KERNEL(kThreads) signs(Batch<T> batch, Arguments a) {
  const i64 width = a.width, x_stride = batch.x_stride, y_stride = batch.y_stride;
  constexpr int N = kPack<T>;
  const i64 packs = (width + N - 1) / N, item = i64(blockIdx.x) * kThreads + threadIdx.x;
  const i64 first = item / packs * kRows, column = item % packs * N;
  const bool whole = packed(batch.x, x_stride, width) && packed(batch.y, y_stride, width);
  const auto count = [=](int r) { return first + r < batch.rows ? int(least<i64>(width - column, N)) : 0; };

  Loaded<T, N> given[kRows];
#pragma unroll
  for (int r = 0; r < kRows; ++r)
    given[r] = load_some<N>(batch.x + (first + r) * x_stride + column, count(r), whole);
  const u32 bits = u32(mix(a.key, column / 64) >> column % 64);
#pragma unroll
  for (int r = 0; r < kRows; ++r) {
    Sum<T> values[N];
#pragma unroll
    for (int j = 0; j < N; ++j) values[j] = flip(given[r][j], bits << (31 - j));
    store_some<N>(batch.y + (first + r) * y_stride + column, values, 1, count(r), whole);
  }
}
