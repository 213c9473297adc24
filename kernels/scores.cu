// The scores of packed codes. y has a row for each query. A warp owns kCodes codes and kQueries
// queries, and a lane takes every 32nd Word of each code.
#include "codes.cuh"

// Given: Word, kBits, kCodes, kQueries. The queries have `pitch` values each, and zeros at the end.
struct Arguments {
  i64 count; int size; const float* vectors; i64 pitch; const float* terms;
  int metric; float of_product; float of_squares; float of_original;
};

KERNEL(kThreads) scores(Batch<unsigned char, float> batch, Arguments a) {
  constexpr int kEach = 8 / kBits, kValues = sizeof(Word) * kEach, N = kValues < 4 ? kValues : 4;
  const i64 warp = (i64(blockIdx.x) * kThreads + threadIdx.x) / 32, across = (batch.rows + kQueries - 1) / kQueries;
  const i64 top = warp / across * kCodes, first = warp % across * kQueries;
  const int lane = threadIdx.x % 32;
  if (top >= a.count) return;
  const auto code = [&](int c) { return batch.x + least(top + c, a.count - 1) * batch.x_stride; };

  float sums[kCodes][kQueries] = {};
  for (int w = lane; w < a.size / int(sizeof(Word)); w += 32) {
    u32 words[kCodes];
#pragma unroll
    for (int c = 0; c < kCodes; ++c) words[c] = reinterpret_cast<const Word*>(code(c))[w];
#pragma unroll
    for (int i = 0; i < kValues; i += N) {
      Pack<float, N> values[kQueries];
#pragma unroll
      for (int q = 0; q < kQueries; ++q) values[q] = load<N>(a.vectors + least(first + q, batch.rows - 1) * a.pitch + i64(w) * kValues + i);
#pragma unroll
      for (int n = 0; n < N * kCodes; ++n) {
        const int j = i + n % N, c = n / N;
        // Beside 2^23 the level's bits are a float, with no conversion.
        const u32 level = words[c] >> (j / kEach * 8 + 8 - kBits - j % kEach * kBits) & ((1 << kBits) - 1);
        const float z = __uint_as_float(level | 0x4B000000) - (8388608.f + (1 << (kBits - 1))) + 0.5f;
#pragma unroll
        for (int q = 0; q < kQueries; ++q) sums[c][q] += z * values[q].at[n % N];
      }
    }
  }

  float product = 0;
#pragma unroll
  for (int n = 0; n < kCodes * kQueries; ++n) {
    const float total = warp_sum(sums[n % kCodes][n / kCodes]);
    if (n == lane) product = total;
  }
  const i64 query = first + lane / kCodes, row = top + lane % kCodes;
  if (lane >= kCodes * kQueries || query >= batch.rows || row >= a.count) return;
  u32 bits[3] = {};
#pragma unroll
  for (int n = 0; n < 12; ++n) bits[n / 4] |= u32(code(lane % kCodes)[a.size + n]) << n % 4 * 8;
  const float squares = __uint_as_float(bits[0]), scale = __uint_as_float(bits[1]), original = __uint_as_float(bits[2]);
  const float gain = a.metric && original == 0 ? 0 : a.metric == 2 ? rsqrtf(original) : 1;
  const float sum = a.of_product * scale * product + a.of_squares * squares + a.of_original * original;
  batch.y[query * batch.y_stride + row] = (sum + a.terms[2 * query]) * a.terms[2 * query + 1] * gain;
}
