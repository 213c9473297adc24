// y = G x for CSR rows, making only the entries that they touch. A thread owns an output.
#include "dense.cuh"

// Given: X, Y, Index.
struct Arguments { int out_dim; int distribution; u64 key; };

KERNEL(kThreads) dense_csr(Batch<X, Y> batch, Arguments a) {
  const Index *indices = static_cast<const Index*>(batch.indices), *indptr = static_cast<const Index*>(batch.indptr);
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / a.out_dim;
  if (row >= batch.rows) return;
  Y total = 0;
  for (i64 first = indptr[row], end = indptr[row + 1]; first < end; first += 256) {
    Y part = 0;  // Summing by parts keeps a long row's rounding small.
    for (i64 t = first; t < least(end, first + 256); ++t)
      part += widen(batch.x[t]) * entry<Y>(a.distribution, a.key, indices[t], item % a.out_dim);
    total += part;
  }
  batch.y[item] = total;
}
