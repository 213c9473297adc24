// y = G x for CSR rows, making only the entries that they touch. A thread owns an output.
#include "entries.cuh"

template <class X, class Index>
__global__ void __launch_bounds__(kThreads)
dense_csr(const X* data, const Index* indices, const Index* indptr, double* y, i64 rows,
          int out_dim, int distribution, u64 key) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / out_dim;
  if (row >= rows) return;
  double total = 0;
  for (i64 t = indptr[row], end = indptr[row + 1]; t < end; ++t)
    total += widen(data[t]) * entry(distribution, key, indices[t], item % out_dim);
  y[item] = total;
}
