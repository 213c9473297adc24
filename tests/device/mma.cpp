// mma.m16n8k16 with 16-bit operands and float32 sums, as the PTX ISA lays out its fragments.
#include "launch.h"
#include "numbers.h"

// Operands: 4 of D, 4 of A, 2 of B, 4 of C, and the mask. `mode` is 1 for bfloat16.
void multiply_matrices(Warp& w, const Instruction& i) {
  if (w.active != kAllLanes) throw Fault("an mma that only part of a warp runs");
  const auto half = [&](int operand, int lane, int k) {
    const u32 bits = w.get(i, operand, lane) >> k % 2 * 16 & 0xFFFF;
    return i.mode ? std::bit_cast<float>(bits << 16) : from_half(bits);
  };
  float a[16][16], b[8][16];
  for (int k = 0; k < 16; ++k) {
    for (int m = 0; m < 16; ++m) a[m][k] = half(4 + m / 8 + k / 8 * 2, m % 8 * 4 + k % 8 / 2, k);
    for (int n = 0; n < 8; ++n) b[n][k] = half(8 + k / 8, n * 4 + k % 8 / 2, k);
  }
  u32 results[4][kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    for (int r = 0; r < 4; ++r) {
      double sum = std::bit_cast<float>(u32(w.get(i, 10 + r, lane)));
      for (int k = 0; k < 16; ++k) sum += double(a[lane / 4 + r / 2 * 8][k]) * b[lane % 4 * 2 + r % 2][k];
      // Tensor cores truncate where an adder would round.
      float kept = sum;
      if (std::fabs(kept) > std::fabs(sum) && std::isfinite(kept)) kept = std::nextafter(kept, 0.f);
      results[r][lane] = std::bit_cast<u32>(kept);
    }
  }
  for (int r = 0; r < 4; ++r) w.assign(i.at[r], results[r]);
}
