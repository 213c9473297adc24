// Columns of a dense matrix from `first` on, one column a row of y. A thread owns an entry.
#include "dense.cuh"

// Given: Y.
struct Arguments { i64 first; int out_dim; int distribution; u64 key; };

KERNEL(kThreads) dense(Batch<Y> batch, Arguments a) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x;
  if (item < batch.rows * a.out_dim)
    batch.y[item] = entry<Y>(a.distribution, a.key, a.first + item / a.out_dim, item % a.out_dim);
}
