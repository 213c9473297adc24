// The runtime API, over the driver's. CuPy carries a copy of NVIDIA's own, which talks to the driver
// through undocumented tables, so hooks.py sends each of its entry points here.
#include <dlfcn.h>

#include "machine.h"

namespace {

template <class... Arguments> int driver(const char* name, Arguments... arguments) {
  static void* self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  thread_local std::map<const char*, void*> found;
  void*& function = found[name];
  if (!function) function = dlsym(self, name);
  return reinterpret_cast<int (*)(Arguments...)>(function)(arguments...);
}

int set_device(int device) {
  u64 context;
  if (const int error = driver("cuDevicePrimaryCtxRetain", &context, device)) return error;
  return driver("cuCtxSetCurrent", context);
}

// The runtime makes a context current on its own.
template <class... Arguments> int in_context(const char* name, Arguments... arguments) {
  u64 context;
  driver("cuCtxGetCurrent", &context);
  if (const int error = context ? 0 : set_device(0)) return error;
  return driver(name, arguments...);
}

struct PointerAttributes { int type, device; u64 on_device, on_host; };

}  // namespace

// For a function whose arguments, at most six integers and pointers, are those of the driver's.
#define SAME(name, theirs) \
  extern "C" int name(u64 a, u64 b, u64 c, u64 d, u64 e, u64 f) { return in_context(#theirs, a, b, c, d, e, f); }

SAME(cudaGetDevice, cuCtxGetDevice)
SAME(cudaDeviceGetAttribute, cuDeviceGetAttribute)
SAME(cudaDeviceCanAccessPeer, cuDeviceCanAccessPeer)
SAME(cudaDeviceSynchronize, cuCtxSynchronize)
SAME(cudaMemGetInfo, cuMemGetInfo)
SAME(cudaMalloc, cuMemAlloc)
SAME(cudaMallocAsync, cuMemAllocAsync)
SAME(cudaFree, cuMemFree)
SAME(cudaFreeAsync, cuMemFreeAsync)
SAME(cudaHostAlloc, cuMemHostAlloc)
SAME(cudaFreeHost, cuMemFreeHost)
SAME(cudaMemcpy, cuMemcpy)
SAME(cudaMemset, cuMemsetD8)
SAME(cudaMemsetAsync, cuMemsetD8Async)
SAME(cudaStreamCreateWithFlags, cuStreamCreate)
SAME(cudaStreamCreateWithPriority, cuStreamCreateWithPriority)
SAME(cudaStreamDestroy, cuStreamDestroy)
SAME(cudaStreamGetFlags, cuStreamGetFlags)
SAME(cudaStreamSynchronize, cuStreamSynchronize)
SAME(cudaStreamQuery, cuStreamQuery)
SAME(cudaStreamWaitEvent, cuStreamWaitEvent)
SAME(cudaStreamBeginCapture, cuStreamBeginCapture)
SAME(cudaStreamEndCapture, cuStreamEndCapture)
SAME(cudaStreamIsCapturing, cuStreamIsCapturing)
SAME(cudaEventCreate, cuEventCreate)
SAME(cudaEventCreateWithFlags, cuEventCreate)
SAME(cudaEventDestroy, cuEventDestroy)
SAME(cudaEventRecord, cuEventRecord)
SAME(cudaEventQuery, cuEventQuery)
SAME(cudaEventSynchronize, cuEventSynchronize)
SAME(cudaEventElapsedTime, cuEventElapsedTime)
SAME(cudaGraphInstantiate, cuGraphInstantiateWithFlags)
SAME(cudaGraphInstantiateWithFlags, cuGraphInstantiateWithFlags)
SAME(cudaGraphUpload, cuGraphUpload)
SAME(cudaGraphLaunch, cuGraphLaunch)
SAME(cudaGraphDestroy, cuGraphDestroy)
SAME(cudaGraphExecDestroy, cuGraphExecDestroy)

extern "C" {

int cudaDriverGetVersion(int* version) { return driver("cuDriverGetVersion", version); }
int cudaGetLastError() { return 0; }
int cudaSetDevice(int device) { return set_device(device); }
int cudaStreamCreate(void** stream) { return in_context("cuStreamCreate", stream, 0); }
int cudaMemcpyAsync(u64 to, u64 from, u64 size, int, void* stream) { return in_context("cuMemcpyAsync", to, from, size, stream); }

// A runtime refuses a driver of an older major version.
int cudaRuntimeGetVersion(int* version) { return *version = atoi(getenv("SOFTWARE_DEVICE_RUNTIME")), 0; }
int cudaGetDeviceCount(int* count) {
  // A CUDA build of torch has only machine code, so it is shown no device.
  Dl_info caller;
  if (dladdr(__builtin_return_address(0), &caller) && strstr(caller.dli_fname, "libc10_cuda")) return *count = 0, 100;
  int version;
  cudaRuntimeGetVersion(&version);
  if (version / 1000 > machine().driver_version / 1000) return 35;
  return (*count = machine().gpus.size()) ? 0 : 100;
}

int cudaGetDeviceProperties(char* properties, int device) {
  memset(properties, 0, 1000);  // Of more than that, the name comes first.
  *reinterpret_cast<int*>(properties + 308) = kLanes;  // warpSize
  return driver("cuDeviceGetName", properties, 256, device);
}
int cudaGetDeviceProperties_v2(char* properties, int device) { return cudaGetDeviceProperties(properties, device); }

int cudaPointerGetAttributes(PointerAttributes* attributes, u64 address) {
  *attributes = {0, -2, address, address};
  driver("cuPointerGetAttribute", &attributes->type, 2, address);
  driver("cuPointerGetAttribute", &attributes->device, 9, address);
  return 0;
}

const char* cudaGetErrorName(int code) {
  return code == 2 ? "cudaErrorMemoryAllocation" : code == 35 ? "cudaErrorInsufficientDriver" : "cudaError";
}
const char* cudaGetErrorString(int code) {
  const char* text;
  return driver("cuGetErrorString", code, &text), text;
}

}
