// x = scale * S^T y. A thread owns one column of kRows rows, which share its hashes.
#include "sparse_jl.cuh"

// Given: X, kRows.
struct Arguments { i64 width; Scale scale; const u64* table; int nnz; };

KERNEL(kThreads) sparse_jl_adjoint(Batch<X> batch, Arguments a) {
  const X* y = batch.x;
  X* x = batch.y;
  const i64 y_stride = batch.x_stride, x_stride = batch.y_stride, rows = batch.rows, width = a.width;
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x;
  const i64 first = item / width * kRows, column = item % width;
  if (first >= rows) return;
  Sum<X> totals[kRows] = {};
  for (int s = 0; s < a.nnz; ++s) {
    const u32 entry = Block(a.table, s).entry(column);
#pragma unroll
    for (int r = 0; r < kRows; ++r)
      if (first + r < rows) totals[r] += flip(widen(y[(first + r) * y_stride + (entry & 0x7FFFFFFF)]), entry);
  }
#pragma unroll
  for (int r = 0; r < kRows; ++r)
    if (first + r < rows) x[(first + r) * x_stride + column] = narrow<X>(a.scale.of<X>() * totals[r]);
}
