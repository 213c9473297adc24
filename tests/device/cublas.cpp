// cuBLAS's matrix products, as host loops that wait their turn on a stream.
#include "machine.h"
#include "numbers.h"

namespace {

struct Handle { void* stream = nullptr; int pointer_mode = 0, math_mode = 0; };

struct Float16 { u16 bits; operator float() const { return from_half(bits); } };
struct Bfloat16 { u16 bits; operator float() const { return std::bit_cast<float>(u32(bits) << 16); } };

// C = alpha op(A) op(B) + beta C, in column-major order.
template <class T, class Operand = T>
void gemm(Handle* handle, int flip_a, int flip_b, i64 m, i64 n, i64 k, const void* alphas, const void* as, i64 lda,
          const void* bs, i64 ldb, const void* betas, void* cs, i64 ldc) {
  const T alpha = *static_cast<const T*>(alphas), beta = *static_cast<const T*>(betas);
  const Operand *a = static_cast<const Operand*>(as), *b = static_cast<const Operand*>(bs);
  T* c = static_cast<T*>(cs);
  machine().record("gemm", u64(handle->stream));
  if (machine().switches.idle || machine().switches.end_blocks >= 0) return;
  stream_of(handle->stream).put([=] {
    const auto check = [](const auto* p, i64 rows, i64 columns, i64 ld) { checked(u64(p), ((columns - 1) * ld + rows) * sizeof(*p)); };
    check(a, flip_a ? k : m, flip_a ? m : k, lda), check(b, flip_b ? n : k, flip_b ? k : n, ldb), check(c, m, n, ldc);
    device_milliseconds += 1;
    std::vector<double> sums(m);
    for (i64 j = 0; j < n; ++j) {
      std::fill(sums.begin(), sums.end(), 0);
      for (i64 t = 0; t < k; ++t) {
        const double factor = flip_b ? b[j + t * ldb] : b[t + j * ldb];
        for (i64 i = 0; i < m; ++i) sums[i] += factor * (flip_a ? a[t + i * lda] : a[i + t * lda]);
      }
      for (i64 i = 0; i < m; ++i) c[i + j * ldc] = alpha * sums[i] + (beta ? beta * c[i + j * ldc] : 0);
    }
  });
}

}  // namespace

API(cublasCreate_v2, (Handle** handle), *handle = new Handle)
API(cublasDestroy_v2, (Handle* handle), delete handle)
API(cublasSetStream_v2, (Handle* handle, void* stream), handle->stream = stream)
API(cublasGetPointerMode_v2, (Handle* handle, int* mode), *mode = handle->pointer_mode)
API(cublasSetPointerMode_v2, (Handle* handle, int mode), handle->pointer_mode = mode)
API(cublasGetMathMode, (Handle* handle, int* mode), *mode = handle->math_mode)
API(cublasSetMathMode, (Handle* handle, int mode), handle->math_mode = mode)

#define GEMM(name, T) \
  API(name, (Handle* h, int fa, int fb, int m, int n, int k, void* alpha, void* a, int lda, void* b, int ldb, void* beta, void* c, int ldc), \
      gemm<T>(h, fa, fb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc))
GEMM(cublasSgemm_v2, float)
GEMM(cublasDgemm_v2, double)

API(cublasGemmEx, (Handle* h, int fa, int fb, int m, int n, int k, void* alpha, void* a, int type, int lda, void* b, int b_type, int ldb,
                   void* beta, void* c, int c_type, int ldc, int compute), {
  const bool narrow = (type == 2 || type == 14) && c_type == 0 && compute == 68;
  if (b_type != type || !(narrow || (type <= 1 && c_type == type))) throw Fault("cublasGemmEx of other types", 15);
  (type == 2 ? gemm<float, Float16> : type == 14 ? gemm<float, Bfloat16> : type ? gemm<double> : gemm<float>)(h, fa, fb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
})
