// y = x M, or y += x M. It serves where cuBLAS cannot: CuPy refuses that during a graph's capture.
// A block owns 64 x 64 outputs, and a thread 4 x 4 of them.
#include "common.cuh"

// Given: T. M has `inner` rows and `columns` columns, whose entries lie the two steps apart.
struct Arguments { const T* matrix; i64 row_step; i64 column_step; i64 inner; i64 columns; int adds; };

KERNEL(kThreads) matmul(Batch<T> batch, Arguments a) {
  constexpr int kSide = 64, kDepth = 16, kOwn = 4, kPitch = kSide + kOwn;
  __shared__ __align__(32) T left[kDepth][kPitch], right[kDepth][kPitch];
  const i64 across = (a.columns + kSide - 1) / kSide;
  const i64 top = blockIdx.x / across * kSide, first = blockIdx.x % across * kSide;
  const int down = threadIdx.x / 16 * kOwn, along = threadIdx.x % 16 * kOwn;

  T sums[kOwn][kOwn] = {};
  for (i64 depth = 0; depth < a.inner; depth += kDepth) {
    for (int item = threadIdx.x; item < kSide * kDepth; item += kThreads) {
      int t = item % kDepth, n = item / kDepth;
      left[t][n] = top + n < batch.rows && depth + t < a.inner ? batch.x[(top + n) * batch.x_stride + depth + t] : 0;
      if (a.column_step == 1) t = item / kSide, n = item % kSide;  // Neighbouring threads read neighbours.
      right[t][n] = first + n < a.columns && depth + t < a.inner
          ? a.matrix[(depth + t) * a.row_step + (first + n) * a.column_step] : 0;
    }
    __syncthreads();
#pragma unroll
    for (int t = 0; t < kDepth; ++t) {
      const Pack<T, kOwn> u = load<kOwn>(left[t] + down), v = load<kOwn>(right[t] + along);
#pragma unroll
      for (int n = 0; n < kOwn * kOwn; ++n) sums[n / kOwn][n % kOwn] += u.at[n / kOwn] * v.at[n % kOwn];
    }
    __syncthreads();
  }

#pragma unroll
  for (int n = 0; n < kOwn * kOwn; ++n) {
    const i64 row = top + down + n / kOwn, column = first + along + n % kOwn;
    T* to = batch.y + row * batch.y_stride + column;
    if (row < batch.rows && column < a.columns) *to = sums[n / kOwn][n % kOwn] + (a.adds ? *to : 0);
  }
}
