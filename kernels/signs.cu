// y = D x; y may be x. A thread owns one pack of columns in kRows rows, which share one hash.
#include "common.cuh"

template <class T, int kRows>
__global__ void __launch_bounds__(kThreads)
signs(const T* x, i64 x_stride, T* y, i64 y_stride, i64 rows, i64 width, u64 key) {
  constexpr int N = kPack<T>;
  const i64 packs = (width + N - 1) / N, item = i64(blockIdx.x) * kThreads + threadIdx.x;
  const i64 first = item / packs * kRows, column = item % packs * N;
  const bool whole = packed(x, x_stride, width) && packed(y, y_stride, width);
  const auto count = [=](int r) { return first + r < rows ? int(least<i64>(width - column, N)) : 0; };

  Loaded<T, N> given[kRows];
#pragma unroll
  for (int r = 0; r < kRows; ++r)
    given[r] = load_some<N>(x + (first + r) * x_stride + column, count(r), whole);
  const u32 bits = u32(mix(key, column / 64) >> column % 64);
#pragma unroll
  for (int r = 0; r < kRows; ++r) {
    Sum<T> values[N];
#pragma unroll
    for (int j = 0; j < N; ++j) values[j] = flip(given[r][j], bits << (31 - j));
    store_some<N>(y + (first + r) * y_stride + column, values, 1, count(r), whole);
  }
}
