// y = scale * x, for any strides and element types. A thread owns an element.
#include "common.cuh"

// Given: X, Y, and kIntegers if both are. Steps are the strides along a row.
struct Arguments { i64 width; i64 x_step; i64 y_step; Scale scale; };

template <class T> INLINE T value_of(T x) { return x; }
INLINE float value_of(f16 x) { return widen(x); }
INLINE float value_of(bf16 x) { return widen(x); }

template <class To, class From> INLINE To converted(From x, const Scale& scale) {
  if constexpr (kIntegers) return x;
  else if constexpr (sizeof(From) == 8) return narrow<To>(Sum<To>(scale.wide * x));
  else return narrow<To>(scale.of<To>() * x);
}

KERNEL(kThreads) copy(Batch<X, Y> batch, Arguments a) {
  const i64 item = i64(blockIdx.x) * kThreads + threadIdx.x, row = item / a.width, column = item % a.width;
  if (row >= batch.rows) return;
  const X value = batch.x[row * batch.x_stride + column * a.x_step];
  batch.y[row * batch.y_stride + column * a.y_step] = converted<Y>(value_of(value), a.scale);
}
