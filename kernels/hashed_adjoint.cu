// x = scale * S^T y. A thread owns one column of kRows rows, which share its hashes.
#include "hashing.cuh"

template <class X, int kRows>
__global__ void __launch_bounds__(kThreads)
hashed_adjoint(const X* y, i64 y_stride, X* x, i64 x_stride, i64 rows, i64 width, Sum<X> scale,
               const u64* table, int nnz) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x;
  const i64 first = item / width * kRows, column = item % width;
  if (first >= rows) return;
  Sum<X> totals[kRows] = {};
  for (int s = 0; s < nnz; ++s) {
    const u32 entry = Block(table, s).entry(column);
#pragma unroll
    for (int r = 0; r < kRows; ++r)
      if (first + r < rows) totals[r] += flip(widen(y[(first + r) * y_stride + (entry & 0x7FFFFFFF)]), entry);
  }
#pragma unroll
  for (int r = 0; r < kRows; ++r)
    if (first + r < rows) x[(first + r) * x_stride + column] = narrow<X>(scale * totals[r]);
}
