// 16-bit floats, and how each type of value lies in a register.
#pragma once
#include <bit>
#include <cmath>
#include <type_traits>

#include "program.h"

struct Half {};
struct BrainHalf {};

inline float from_half(u32 bits) {
  const u32 size = (bits & 0x7FFF) << 13;
  const float small = std::bit_cast<float>(size + (113u << 23)) - 0x1p-14f;
  const u32 wide = size < 1u << 23 ? std::bit_cast<u32>(small) : size + (size >= 31u << 23 ? 224u << 23 : 112u << 23);
  return std::bit_cast<float>(wide | (bits & 0x8000) << 16);
}

inline u32 round_off(u32 bits, int dropped) {
  return (bits + (1u << (dropped - 1)) - 1 + (bits >> dropped & 1)) >> dropped;
}

inline u32 to_half(float value) {
  const u32 bits = std::bit_cast<u32>(value), size = bits & 0x7FFFFFFF;
  const u32 small = std::bit_cast<u32>(std::bit_cast<float>(size) + 0.5f) - (126u << 23);
  const u32 half = size < 113u << 23 ? small : size < 143u << 23 ? round_off(size - (112u << 23), 13) : 0x7C00;
  return size > 255u << 23 ? 0x7FFF : half | (bits >> 16 & 0x8000);
}

// The nearest float with an odd last bit, unless exact: rounding that again is rounding once.
inline float rounded_to_odd(double value) {
  const float near = float(value);
  if (near == value || value != value) return near;
  return std::bit_cast<float>((std::bit_cast<u32>(near) - (std::fabs(near) > std::fabs(value))) | 1);
}

// Lane<T> reads and writes a T. `tiny` flushes float32 values to zero.
template <class T> struct Lane {
  using Value = T;
  using Cell = std::conditional_t<sizeof(T) == 8, u64, u32>;
  static Value read(Cell cell, float) { return T(cell); }
  static Cell write(Value value, float) { return Cell(value); }
};
template <> struct Lane<float> {
  using Value = float;
  using Cell = u32;
  static u32 flushed(u32 cell, float tiny) {
    return int32_t(cell & 0x7FFFFFFF) < std::bit_cast<int32_t>(tiny) ? cell & 0x80000000 : cell;
  }
  static float read(u32 cell, float tiny) { return std::bit_cast<float>(flushed(cell, tiny)); }
  static u32 write(float value, float tiny) { return flushed(std::bit_cast<u32>(value), tiny); }
};
template <> struct Lane<double> {
  using Value = double;
  using Cell = u64;
  static double read(u64 cell, float) { return std::bit_cast<double>(cell); }
  static u64 write(double value, float) { return std::bit_cast<u64>(value); }
};
template <> struct Lane<Half> {
  using Value = float;
  using Cell = u32;
  static float read(u32 cell, float) { return from_half(cell); }
  static u32 write(float value, float) { return to_half(value); }
};
template <> struct Lane<BrainHalf> {
  using Value = float;
  using Cell = u32;
  static float read(u32 cell, float) { return std::bit_cast<float>(cell << 16); }
  static u32 write(float value, float) { return value != value ? 0x7FFF : round_off(std::bit_cast<u32>(value), 16); }
};
