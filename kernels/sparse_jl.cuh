// SparseJL's column hash, and the sums that its kernels keep in shared memory.
//
// A column has one entry in each of `nnz` blocks of outputs. One thread owns each block of each
// row, and meets the columns in order: so there are no atomics, and the bits never vary.
#pragma once
#include "common.cuh"

// The key, first output and size of one block.
struct Block {
  u64 key;
  u32 first, size;

  INLINE Block(const u64* table, int s)
      : key(table[3 * s]), first(u32(table[3 * s + 1])), size(u32(table[3 * s + 2])) {}

  // The output that the column goes to, with its sign in the top bit.
  INLINE u32 entry(u64 column) const {
    const u64 bits = mix(key, column);
    return (first + __umulhi(u32(bits >> 32), size)) | u32(bits) << 31;
  }
};

// The sums of outputs [first, first + size) of some rows. Wide outputs take several windows.
template <class Acc>
struct Window {
  Acc* sums;
  int first, size, first_block, blocks, pitch;

  INLINE Window(Acc* memory, int number, int full_size, int out_dim, int nnz, int rows)
      : sums(memory), first(number * full_size), size(least(full_size, out_dim - first)) {
    first_block = int(((first + 1ll) * nnz - 1) / out_dim);
    blocks = int((i64(first + size) * nnz - 1) / out_dim) - first_block + 1;
    pitch = rows | 1;  // Odd, so that both rows and outputs spread over the banks.
    for (int i = threadIdx.x; i < size * pitch; i += kThreads) sums[i] = 0;
  }

  INLINE void add(int row, u32 entry, Acc value) {
    const u32 i = (entry & 0x7FFFFFFF) - first;
    if (i < u32(size)) sums[i * pitch + row] += flip(value, entry);
  }

  template <class Y> INLINE void write(Y* y, i64 stride, int height, int out_dim, Acc scale) const {
    constexpr int N = kPack<Y>;
    const int count = (size + N - 1) / N;
    const bool whole = packed(y, stride, out_dim);
    for (int item = threadIdx.x; item < height * count; item += kThreads) {
      const int row = item / count, i = item % count * N;
      Acc values[N];
#pragma unroll
      for (int j = 0; j < N; ++j) values[j] = i + j < size ? sums[(i + j) * pitch + row] : 0;
      store_some<N>(y + row * stride + first + i, values, scale, size - i, whole);
    }
  }
};
