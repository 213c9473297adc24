// y = G x for CSR rows, making only the entries that they touch. A thread owns an output.
#include "dense.cuh"

// Given: X, Index.
struct Arguments { int out_dim; int distribution; u64 key; };

KERNEL(kThreads) dense_csr(Batch<X, double> batch, Arguments a) {
  const Index *indices = static_cast<const Index*>(batch.indices), *indptr = static_cast<const Index*>(batch.indptr);
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / a.out_dim;
  if (row >= batch.rows) return;
  double total = 0;
  for (i64 t = indptr[row], end = indptr[row + 1]; t < end; ++t)
    total += widen(batch.x[t]) * entry(a.distribution, a.key, indices[t], item % a.out_dim);
  batch.y[item] = total;
}
