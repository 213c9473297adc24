// y = scale * P H D x for wide CSR rows, from the entries of H that they touch. A block owns
// kThreads outputs of a row, and stages as many of the row's entries at a time.
#include "common.cuh"

// Given: X, Index. `columns` has shape (nnz, out_dim), with each sample's sign in the top bit.
struct Arguments { int out_dim; u64 key; Scale scale; const u64* columns; int nnz; };

KERNEL(kThreads) fjlt_csr(Batch<X> batch, Arguments a) {
  const Index *indices = static_cast<const Index*>(batch.indices), *indptr = static_cast<const Index*>(batch.indptr);
  __shared__ Index staged[kThreads];
  __shared__ Sum<X> values[kThreads];
  const int windows = (a.out_dim + kThreads - 1) / kThreads, i = blockIdx.x % windows * kThreads + threadIdx.x;
  const i64 row = blockIdx.x / windows;
  Sum<X> total = 0;
  for (i64 first = indptr[row], end = indptr[row + 1]; first < end; first += kThreads) {
    const int count = int(least<i64>(end - first, kThreads));
    if (threadIdx.x < count) {
      const Index j = staged[threadIdx.x] = indices[first + threadIdx.x];
      values[threadIdx.x] = flip(widen(batch.x[first + threadIdx.x]), u32(mix(a.key, j / 64) >> j % 64) << 31);
    }
    __syncthreads();
    for (int s = 0; s < a.nnz && i < a.out_dim; ++s) {
      const u64 column = a.columns[i64(s) * a.out_dim + i];
      Sum<X> part = 0;
      for (int t = 0; t < count; ++t) {
        const u64 shared = Index(column) & staged[t];
        part += flip(values[t], u32(sizeof(Index) == 4 ? __popc(shared) : __popcll(shared)) << 31);
      }
      total += flip(part, u32(column >> 32));
    }
    __syncthreads();
  }
  if (i < a.out_dim) batch.y[row * batch.y_stride + i] = narrow<X>(a.scale.of<X>() * total);
}
