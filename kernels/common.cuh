// Element types, packed loads and stores, and the generator. No system header is used, so NVRTC
// needs nothing but itself.
//
// Each .cu file holds one kernel of the same name. Its launcher defines the types and constants that
// the file's "Given" line lists, and fills the file's `Arguments` by name, once for a plan.
#pragma once

typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

struct f16 { unsigned short bits; };
struct bf16 { unsigned short bits; };

#define INLINE __device__ __forceinline__

// In a block, for the kernels that do not work on a Tile.
[[maybe_unused]] constexpr int kThreads = 256;

extern __shared__ __align__(16) unsigned char shared_memory[];

// The type in which values of type T are summed.
template <class T> struct SumOf { typedef float type; };
template <> struct SumOf<double> { typedef double type; };
template <class T> using Sum = typename SumOf<T>::type;

// What changes from call to call. Strides are in elements.
template <class In, class Out = In> struct Batch {
  const In* x;  // Of sparse rows, the stored values.
  Out* y;
  i64 x_stride, y_stride, rows;
  const void *indices, *indptr;
};

// In both types, because many GPUs are slow even to convert a double.
struct Scale {
  double wide;
  float narrow;
  template <class T> INLINE Sum<T> of() const { return sizeof(T) == 8 ? Sum<T>(wide) : Sum<T>(narrow); }
};

#define KERNEL(...) extern "C" __global__ void __launch_bounds__(__VA_ARGS__)

INLINE unsigned short half_of(u32 word, bool upper) {
  unsigned short low, high;
  asm("mov.b32 {%0, %1}, %2;" : "=h"(low), "=h"(high) : "r"(word));
  return upper ? high : low;
}
INLINE float half_to_float(unsigned short bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}
INLINE unsigned short float_to_half(float value) {
  unsigned short bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  return bits;
}

INLINE float widen(f16 x) { return half_to_float(x.bits); }
INLINE float widen(bf16 x) { return __uint_as_float(u32(x.bits) << 16); }
INLINE float widen(float x) { return x; }
INLINE double widen(double x) { return x; }

template <class T> INLINE T narrow(Sum<T> value) { return value; }
template <> INLINE f16 narrow<f16>(float value) { return {float_to_half(value)}; }
template <> INLINE bf16 narrow<bf16>(float value) {
  unsigned short result;
#if __CUDA_ARCH__ >= 800
  asm("cvt.rn.bf16.f32 %0, %1;" : "=h"(result) : "f"(value));
#else
  const u32 bits = __float_as_uint(value);
  result = value != value ? 0x7FFF : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
#endif
  return {result};
}

// The value, negated if the top bit of `sign` is set.
INLINE float flip(float value, u32 sign) {
  return __uint_as_float(__float_as_uint(value) ^ (sign & 0x80000000u));
}
INLINE double flip(double value, u32 sign) { return sign >> 31 ? -value : value; }

template <class T> INLINE T least(T a, T b) { return a < b ? a : b; }

// Output number `index` of SplitMix64 started at `key`. See docs/matrices.md.
INLINE u64 mix(u64 key, u64 index) {
  u64 z = key + 0x9E3779B97F4A7C15ull * (index + 1);
  z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
  z = (z ^ z >> 27) * 0x94D049BB133111EBull;
  return z ^ z >> 31;
}

// N elements that move in one instruction. kPack<T> of them fill 128 bits.
template <class T, int N> struct alignas(sizeof(T) * N) Pack { T at[N]; };
template <class T> constexpr int kPack = 16 / sizeof(T);

template <int N, class T> INLINE Pack<T, N> load(const T* from) {
  return *reinterpret_cast<const Pack<T, N>*>(from);
}
template <int N, class T> INLINE void store(T* to, const Pack<T, N>& pack) {
  *reinterpret_cast<Pack<T, N>*>(to) = pack;
}

// To global memory. Left to itself, the compiler splits some such stores into their elements.
template <int N, class T> INLINE void store_whole(T* to, const Pack<T, N>& pack) {
  if constexpr (sizeof(pack) == 16) {
    Pack<u32, 4> words;
    memcpy(&words, &pack, 16);
    asm volatile("st.global.v4.b32 [%0], {%1, %2, %3, %4};" ::"l"(__cvta_generic_to_global(to)),
                 "r"(words.at[0]), "r"(words.at[1]), "r"(words.at[2]), "r"(words.at[3]) : "memory");
  } else if constexpr (sizeof(pack) == 8) {
    u64 word;
    memcpy(&word, &pack, 8);
    asm volatile("st.global.b64 [%0], %1;" ::"l"(__cvta_generic_to_global(to)), "l"(word) : "memory");
  } else {
    store(to, pack);
  }
}

// The same to shared memory.
template <int N, class T> INLINE void store_shared(T* to, const Pack<T, N>& pack) {
  if constexpr (sizeof(pack) == 16) {
    Pack<u32, 4> words;
    memcpy(&words, &pack, 16);
    asm volatile("st.shared.v4.b32 [%0], {%1, %2, %3, %4};" ::"r"(u32(__cvta_generic_to_shared(to))),
                 "r"(words.at[0]), "r"(words.at[1]), "r"(words.at[2]), "r"(words.at[3]) : "memory");
  } else {
    store(to, pack);
  }
}

// Whether every pack of every row is aligned and whole.
template <class T> INLINE bool packed(const T* rows, i64 stride, i64 width) {
  return ((reinterpret_cast<u64>(rows) | (stride | width) * sizeof(T)) & 15) == 0;
}

// A pack as it was loaded. 16-bit values stay paired in words until they are used: apart, each
// would cost a register and a move.
template <class T, int N, bool kPaired = sizeof(T) == 2> struct Loaded {
  Pack<T, N> pack;
  INLINE void set(int j, T value) { pack.at[j] = value; }
  INLINE Sum<T> operator[](int j) const { return pack.at[j]; }
};
template <class T, int N> struct Loaded<T, N, true> {
  Pack<u32, N / 2> pack;
  INLINE void set(int j, T value) { pack.at[j / 2] |= u32(value.bits) << j % 2 * 16; }
  INLINE float operator[](int j) const { return widen(T{half_of(pack.at[j / 2], j % 2)}); }
};

// The first `count` elements of a pack, of any number; zeros for the rest.
template <int N, class T> INLINE Loaded<T, N> load_some(const T* from, int count, bool whole) {
  Loaded<T, N> loaded = {};
  if (whole) {
    if (count > 0) loaded.pack = *reinterpret_cast<const decltype(loaded.pack)*>(from);
  } else {
#pragma unroll
    for (int j = 0; j < N; ++j)
      if (j < count) loaded.set(j, from[j]);
  }
  return loaded;
}

// Rounds `scale * values` and stores the first `count`.
template <int N, class T>
INLINE void store_some(T* to, const Sum<T>* values, Sum<T> scale, int count, bool whole) {
  Pack<T, N> pack;
#pragma unroll
  for (int j = 0; j < N; ++j) pack.at[j] = narrow<T>(scale * values[j]);
  if (whole) {
    if (count > 0) store_whole(to, pack);
  } else {
#pragma unroll
    for (int j = 0; j < N; ++j)
      if (j < count) to[j] = pack.at[j];
  }
}
