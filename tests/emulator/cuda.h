// What the kernels need of CUDA, for g++. Included before a kernel's own source.
#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

struct Dim3 { unsigned x; };
extern "C" {
unsigned emulator_thread() __attribute__((const));  // Constant within a fiber.
unsigned emulator_block() __attribute__((const));
void emulator_barrier(int line);
float half_to_float(unsigned short) __attribute__((const));
unsigned short float_to_half(float) __attribute__((const));
}
#define threadIdx (Dim3{emulator_thread()})
#define blockIdx (Dim3{emulator_block()})
#define __syncthreads() emulator_barrier(__LINE__)

#define half_of(word, upper) (unsigned short)((word) >> 16 * (upper))
#define __popc __builtin_popcount
#define __float_as_uint(x) __builtin_bit_cast(unsigned, float(x))
#define __uint_as_float(x) __builtin_bit_cast(float, unsigned(x))
#define __umulhi(a, b) unsigned((unsigned long long)(a) * (b) >> 32)
#define sqrt __builtin_sqrt
#define log __builtin_log
#define sinpi(x) __builtin_sin(3.14159265358979323846 * (x))

// A kernel's parameters as text, and a call of it with an array of pointers to its arguments.
struct f16;
struct bf16;
template <class T> constexpr char kCode = '?';
template <> constexpr char kCode<f16> = 'e';
template <> constexpr char kCode<bf16> = 'E';
template <> constexpr char kCode<float> = 'f';
template <> constexpr char kCode<double> = 'd';
template <> constexpr char kCode<int> = 'i';
template <> constexpr char kCode<unsigned> = 'I';
template <> constexpr char kCode<long long> = 'l';
template <> constexpr char kCode<unsigned long long> = 'L';
template <class T> struct Parameter { static constexpr char kKind = 'v', kType = kCode<T>; };
template <class T> struct Parameter<T*> { static constexpr char kKind = 'w', kType = kCode<T>; };
template <class T> struct Parameter<const T*> { static constexpr char kKind = 'r', kType = kCode<T>; };

template <class... A> const char* describe(void (*)(A...)) {
  static const char text[] = {Parameter<A>::kKind..., Parameter<A>::kType..., 0};
  return text;
}
template <class... A> void call(void (*kernel)(A...), void** arguments) {
  struct InOrder { InOrder(void (*kernel)(A...), A... values) { kernel(values...); } };
  InOrder{kernel, *static_cast<A*>(*arguments++)...};
}
#define EXPORT(...)                                                     \
  extern "C" const char* parameters() { return describe(__VA_ARGS__); } \
  extern "C" void entry(void** arguments) { call(__VA_ARGS__, arguments); }
