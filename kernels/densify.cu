// Adds CSR rows into zeroed dense rows. A thread owns a row, so repeated indices need no atomics.
#include "common.cuh"

template <class X, class Index>
__global__ void __launch_bounds__(kThreads)
densify(const X* data, const Index* indices, const Index* indptr, X* x, i64 rows, i64 width) {
  const i64 row = i64(blockIdx.x) * kThreads + threadIdx.x;
  if (row >= rows) return;
  for (i64 t = indptr[row], end = indptr[row + 1]; t < end; ++t) {
    X* to = x + row * width + indices[t];
    *to = narrow<X>(widen(*to) + widen(data[t]));
  }
}
