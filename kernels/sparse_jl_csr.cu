// y = scale * S x for CSR rows. A CUDA block owns a window of 2^row_bits rows. The threads of a
// row are neighbours, so they read each of its entries together.
#include "sparse_jl.cuh"

// Given: X, Index.
struct Arguments { int out_dim; Scale scale; const u64* table; int nnz; int row_bits; int window_size; };

KERNEL(kThreads) sparse_jl_csr(Batch<X> batch, Arguments a) {
  const Index *indices = static_cast<const Index*>(batch.indices), *indptr = static_cast<const Index*>(batch.indptr);
  const int out_dim = a.out_dim, row_bits = a.row_bits, window_size = a.window_size;
  const int windows = (out_dim + window_size - 1) / window_size, team = kThreads >> row_bits;
  const i64 first_row = i64(blockIdx.x / windows) << row_bits;
  const int height = int(least<i64>(batch.rows - first_row, 1 << row_bits)), row = threadIdx.x / team;
  Window<Sum<X>> window(reinterpret_cast<Sum<X>*>(shared_memory), blockIdx.x % windows,
                        window_size, out_dim, a.nnz, 1 << row_bits);
  __syncthreads();

  for (int s = threadIdx.x % team; s < window.blocks && row < height; s += team) {
    const Block block(a.table, window.first_block + s);
    for (i64 t = indptr[first_row + row], end = indptr[first_row + row + 1]; t < end; ++t)
      window.add(row, block.entry(indices[t]), widen(batch.x[t]));
  }
  __syncthreads();
  window.write(batch.y + first_row * batch.y_stride, batch.y_stride, height, out_dim, a.scale.of<X>());
}
