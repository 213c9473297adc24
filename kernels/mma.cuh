// Four stages of the transform on tensor cores, for 16-bit values as they were loaded. The matrix
// is +-1 and the sums are float32, so nothing is rounded to 16 bits.
#pragma once
#include "common.cuh"

#if __CUDA_ARCH__ >= 800
template <class T> constexpr bool kOnTensorCores = sizeof(T) == 2;
#else
template <class T> constexpr bool kOnTensorCores = false;
#endif

// Four neighbouring threads hold 32 adjacent values. These are the index bits that one mma mixes.
[[maybe_unused]] constexpr int kMmaStages = 0b11011;

#define MMA(types)                                                                                  \
  asm("mma.sync.aligned.m16n8k16.row.col.f32." types ".f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, " \
      "{%10, %10, %10, %10};"                                                                       \
      : "=f"(out[0]), "=f"(out[1]), "=f"(out[4]), "=f"(out[5])                                      \
      : "r"(words[0]), "r"(words[2]), "r"(words[1]), "r"(words[3]), "r"(low), "r"(high), "f"(0.f))
INLINE void mma(f16, float* out, const u32* words, u32 low, u32 high) { MMA("f16.f16"); }
INLINE void mma(bf16, float* out, const u32* words, u32 low, u32 high) { MMA("bf16.bf16"); }

INLINE u32 pair_of_ones(f16) { return 0x3C003C00; }
INLINE u32 pair_of_ones(bf16) { return 0x3F803F80; }

// `out` gets the 8 values, flipped by the low bits of `signs`, after those stages. The values are
// the left operand, whose layout the result keeps; the right one is H_16, eight columns at a time.
template <class T> INLINE void first_stages(float* out, const Loaded<T, 8>& given, u32 signs) {
  constexpr u32 kBoth = 0x80008000;
  const u32 column = threadIdx.x / 4 % 8, row = threadIdx.x % 4 * 2;
  const u32 h = pair_of_ones(T()) ^ (__popc(row & column) & 1) * kBoth ^ column << 31;
  const u32 spread = (signs & 255) * 0x8001;  // Bit 2j + 1 now stands 16 places above bit 2j too.
  u32 words[4];
#pragma unroll
  for (int j = 0; j < 4; ++j) words[j] = given.pack.at[j] ^ (spread << (15 - 2 * j) & kBoth);
  mma(T(), out, words, h, h);
  mma(T(), out + 2, words, h, h ^ kBoth);
}
