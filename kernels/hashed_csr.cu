// y = scale * S x for CSR rows. A CUDA block owns a window of 2^row_bits rows. The threads of a
// row are neighbours, so they read each of its entries together.
#include "hashing.cuh"

template <class X, class Index>
__global__ void __launch_bounds__(kThreads)
hashed_csr(const X* data, const Index* indices, const Index* indptr, X* y, i64 y_stride, i64 rows,
           int out_dim, Sum<X> scale, const u64* table, int nnz, int row_bits, int window_size) {
  const int windows = (out_dim + window_size - 1) / window_size, team = kThreads >> row_bits;
  const i64 first_row = i64(blockIdx.x / windows) << row_bits;
  const int height = int(least<i64>(rows - first_row, 1 << row_bits)), row = threadIdx.x / team;
  Window<Sum<X>> window(reinterpret_cast<Sum<X>*>(shared_memory), blockIdx.x % windows,
                        window_size, out_dim, nnz, 1 << row_bits);
  __syncthreads();

  for (int s = threadIdx.x % team; s < window.blocks && row < height; s += team) {
    const Block block(table, window.first_block + s);
    for (i64 t = indptr[first_row + row], end = indptr[first_row + row + 1]; t < end; ++t)
      window.add(row, block.entry(indices[t]), widen(data[t]));
  }
  __syncthreads();
  window.write(y + first_row * y_stride, y_stride, height, out_dim, scale);
}
