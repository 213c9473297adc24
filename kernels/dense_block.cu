// Columns [first, first + count) of a dense matrix, one column a row. A thread owns an entry.
#include "entries.cuh"

template <class Acc>
__global__ void __launch_bounds__(kThreads)
dense_block(Acc* block, i64 first, i64 count, int out_dim, int distribution, u64 key) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x;
  if (item < count * out_dim)
    block[item] = Acc(entry(distribution, key, first + item / out_dim, item % out_dim));
}
