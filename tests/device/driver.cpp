// The driver API: as much of it as CuPy, numba-cuda, cuda.core and gpujl call.
#include <dlfcn.h>

#include <algorithm>
#include <sstream>

#include "machine.h"

namespace {

constexpr int kInvalidValue = 1, kOutOfMemory = 2, kNotReady = 600, kDefaultShared = 48 * 1024;

// A context's handle is its device's number plus kContext. There are only primary contexts.
constexpr u64 kContext = 0x1000;
thread_local std::vector<u64> contexts;

struct Function {
  Program program;
  int device, target, most_dynamic_shared;  // A library's kernel has device -1: it runs on any.
};

struct Image {
  std::string ptx;  // Empty for a cubin, whose PTX has been offered by name.
  int device;
  std::map<std::string, Function> functions;

  Function* function(const std::string& name) {
    if (!functions.count(name)) {
      if (ptx.empty() && !machine().ptx_of_cubins.count(name)) throw Fault("machine code cannot run here: " + name, 209);
      const Module module(ptx.empty() ? machine().ptx_of_cubins[name] : ptx, current_device());
      Program program = module.decode(name);
      const int room = kDefaultShared - program.shared_bytes;
      functions[name] = {std::move(program), device, module.target, room};
    }
    return &functions[name];
  }
};

Image* load(const char* image, int device) {
  machine().record("load");
  return new Image{memcmp(image, "\177ELF", 4) ? image : "", device};
}

const Gpu& gpu(int device) {
  if (size_t(device) >= machine().gpus.size()) throw Refusal{101};
  return machine().gpus[device];
}

int attribute(int which, const Gpu& g) {
  const std::map<int, int> values = {
      {1, 1024}, {2, 1024}, {3, 1024}, {4, 64}, {5, INT32_MAX}, {6, 65535}, {7, 65535}, {8, kDefaultShared},
      {10, kLanes}, {12, 65536}, {16, g.multiprocessors}, {39, g.threads_per_multiprocessor}, {41, 1},
      {75, g.arch / 10}, {76, g.arch % 10}, {81, g.shared_per_multiprocessor}, {82, 65536},
      {97, g.shared_per_block}, {115, 1}};
  return values.count(which) ? values.at(which) : 0;
}

u64 device_memory(u64 size) {
  const int device = current_device();
  const auto fits = [&] { return bytes_in_use(device) + size <= u64(machine().switches.capacity); };
  if (!fits()) run_all(device);  // Some may be waiting to be freed.
  if (!fits()) throw Refusal{kOutOfMemory};
  return allocate(size, device, kDeviceData).address;
}

void free_now(u64 address) {
  if (!address) return;
  const int device = checked(address, 0).device;
  refuse_in_any_capture(device, "freeing memory");
  machine().record("free");
  run_all(device), release(address);
}

// As in CUDA, pageable memory is staged at once on the way in, and waited for on the way out.
void copy(u64 to, u64 from, u64 size, void* handle, bool waits) {
  if (!size) return;
  Stream& stream = stream_of(handle);
  const bool pageable_to = !allocation_at(to), pageable_from = !allocation_at(from);
  const auto* bytes = reinterpret_cast<u8*>(from);
  const auto staged = std::make_shared<std::vector<u8>>(bytes, bytes + size * pageable_from);
  machine().record("copy", u64(handle), size);
  if (pageable_to || pageable_from) stream.refuse_if_captured("a copy of pageable memory");
  stream.put([=] {
    device_milliseconds += 1;
    if (!pageable_to) checked(to, size);
    if (!pageable_from) checked(from, size);
    memmove(reinterpret_cast<void*>(to), pageable_from ? staged->data() : bytes, size);
  });
  if (waits || pageable_to) machine().record("wait", u64(handle)), stream.synchronise();
}

void set_bytes(u64 to, u8 value, u64 size, void* stream) {
  if (size) stream_of(stream).put([=] { device_milliseconds += 1, checked(to, size), memset(reinterpret_cast<void*>(to), value, size); });
}

std::string describe(const Launch& launch, u64 stream, const Counts& counts) {
  std::ostringstream json;
  json << R"({"call": "launch", "kernel": ")" << launch.program->name << R"(", "stream": )" << stream
       << R"(, "device": )" << launch.device << R"(, "blocks": )" << u64(launch.grid[0]) * launch.grid[1] * launch.grid[2]
       << R"(, "threads": )" << launch.block[0] * launch.block[1] * launch.block[2] << R"(, "shared": )"
       << launch.dynamic_shared + launch.program->shared_bytes << R"(, "shared_words": )" << counts.shared_words
       << R"(, "shared_passes": )" << counts.shared_passes << R"(, "least_shared_passes": )"
       << counts.least_shared_passes << R"(, "instructions": {)";
  for (int kind = 0; kind < kKinds; ++kind) json << (kind ? ", " : "") << '"' << kKindNames[kind] << "\": " << counts.instructions[kind];
  json << R"(}, "regions": [)";
  for (const auto& [address, r] : counts.regions)
    json << (address == counts.regions.begin()->first ? "" : ", ") << R"({"address": )" << address << R"(, "read": )" << r.read
         << R"(, "written": )" << r.written << R"(, "sectors": )" << r.sectors << R"(, "narrowest": )" << r.narrowest << "}";
  return json.str() + "]}";
}

void launch(Function* f, const u32* grid, const u32* block, u32 shared, void* handle, void** arguments) {
  const Switches& switches = machine().switches;
  if (switches.idle) return;
  Stream& stream = stream_of(handle);
  const int device = current_device();
  const u64 threads = u64(block[0]) * block[1] * block[2];
  const auto refuse = [&](const std::string& why, int code = kInvalidValue) { throw Fault(why + ", for " + f->program.name, code); };
  if (stream.device != device || (f->device >= 0 && f->device != device)) refuse("a stream or kernel of another device", 400);
  if (f->target > gpu(device).arch) refuse("code for sm_" + std::to_string(f->target), 209);
  if (!grid[0] || !grid[1] || !grid[2] || grid[0] > INT32_MAX || std::max(grid[1], grid[2]) > 65535)
    refuse("a grid of " + std::to_string(grid[0]) + " blocks");
  if (!threads || threads > f->program.most_threads) refuse("a block of " + std::to_string(threads) + " threads");
  if (shared > u32(f->most_dynamic_shared))
    refuse(std::to_string(shared) + " bytes of shared memory, over the limit of " + std::to_string(f->most_dynamic_shared));

  Launch job{&f->program, {grid[0], grid[1], grid[2]}, {block[0], block[1], block[2]}, shared, device};
  job.parameters.resize(f->program.parameter_bytes);
  for (const auto& parameter : f->program.parameters) memcpy(&job.parameters[parameter.offset], *arguments++, parameter.size);
  const auto counts = std::make_shared<Counts>();
  job.end_blocks = switches.end_blocks, job.counts = switches.counting ? counts.get() : nullptr;
  if (switches.recording) machine().calls.push_back([=] { return describe(job, u64(handle), *counts); });
  stream.put([job, counts] { device_milliseconds += 1, Launch(job).run(); });
}

void set_attribute(Function* f, int which, int value) {
  if (which != 8) return;
  if (value + int(f->program.shared_bytes) > gpu(current_device()).shared_per_block)
    throw Fault("asking for shared memory over the limit of the device", kInvalidValue);
  f->most_dynamic_shared = value;
}

int get_attribute(Function* f, int which) {
  return which == 0 ? f->program.most_threads : which == 1 ? f->program.shared_bytes : which == 8 ? f->most_dynamic_shared : 0;
}

void pointer_attribute(void* value, int which, u64 address) {
  const Allocation* a = allocation_at(address);
  if (!a || a->freed) throw Refusal{kInvalidValue};
  if (which == 1) *static_cast<u64*>(value) = kContext + a->device;
  else if (which == 2) *static_cast<u32*>(value) = a->use == kPinnedHost ? 1 : 2;
  else if (which == 3 || which == 4) *static_cast<u64*>(value) = address;
  else if (which == 8) *static_cast<u32*>(value) = 0;
  else if (which == 9) *static_cast<int*>(value) = a->device;
  else throw Fault("the pointer attribute " + std::to_string(which), kInvalidValue);
}

// cuda.core insists that every function exist. Those that are not written fail, by name, if called.
auto& lacking = *new std::vector<std::string>;
[[gnu::noinline]] int lacks(size_t n) { return guarded([=] { throw Fault("the software device lacks " + lacking[n], 801); }); }
template <size_t n> int lacks_number() { return lacks(n); }
template <size_t... n> void* placeholder(const char* name, std::index_sequence<n...>) {
  static constexpr int (*all[])() = {lacks_number<n>...};
  const size_t at = std::find(lacking.begin(), lacking.end(), name) - lacking.begin();
  if (at == lacking.size()) lacking.push_back(name);
  return reinterpret_cast<void*>(all[at]);
}

struct LaunchConfig { u32 grid[3], block[3], shared; void* stream; };
using UserObject = std::shared_ptr<void>;

}  // namespace

int current_device() {
  if (contexts.empty()) throw Refusal{201};
  return contexts.back() - kContext;
}

Stream& stream_of(void* handle) { return u64(handle) <= 2 ? legacy_stream(current_device()) : *static_cast<Stream*>(handle); }

// Newer revisions of a function have a suffix. None that is used here changes its arguments.
#define REVISED(name) extern "C" __attribute__((alias(#name))) int name##_v2();

API(cuInit, (u32), if (machine().gpus.empty()) throw Refusal{100})
API(cuDriverGetVersion, (int* version), *version = machine().driver_version)
extern "C" int cuGetExportTable() { return 801; }  // NVRTC asks for it, to share the driver's cache.
API(cuGetErrorName, (int code, const char** text), *text = code == kOutOfMemory ? "CUDA_ERROR_OUT_OF_MEMORY" : "CUDA_ERROR")
API(cuGetErrorString, (int, const char** text), *text = strdup(machine().faults.empty() ? "refused" : machine().faults.back().c_str()))
extern "C" int cuGetProcAddress_v2(const char* name, void** function, int, u64, int* status) {
  static void* self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  *function = dlsym(self, name);
  if (!*function) *function = placeholder(name, std::make_index_sequence<2048>{});
  if (status) *status = 0;
  return 0;
}

API(cuDeviceGetCount, (int* count), *count = machine().gpus.size())
API(cuDeviceGet, (int* device, int number), gpu(*device = number))
API(cuDeviceGetName, (char* name, int size, int device), snprintf(name, size, "software device sm_%d", gpu(device).arch))
API(cuDeviceGetUuid, (u8* uuid, int device), memset(uuid, device + 1, 16))
API(cuDeviceGetAttribute, (int* value, int which, int device), *value = attribute(which, gpu(device)))
API(cuDeviceCanAccessPeer, (int* can, int, int), *can = 0)
API(cuDevicePrimaryCtxRetain, (u64* context, int device), gpu(device), *context = kContext + device)
API(cuDevicePrimaryCtxRelease, (int), )
API(cuDevicePrimaryCtxReset, (int), )
API(cuCtxGetCurrent, (u64* context), *context = contexts.empty() ? 0 : contexts.back())
API(cuCtxSetCurrent, (u64 context), if (!contexts.empty()) contexts.pop_back(); if (context) contexts.push_back(context))
API(cuCtxPushCurrent, (u64 context), contexts.push_back(context))
API(cuCtxPopCurrent, (u64* context), current_device(); if (context) *context = contexts.back(); contexts.pop_back())
API(cuCtxGetDevice, (int* device), *device = current_device())
API(cuCtxSynchronize, (), refuse_in_any_capture(current_device(), "a wait"), machine().record("wait"), run_all(current_device()))
REVISED(cuCtxPushCurrent) REVISED(cuCtxPopCurrent)

API(cuMemGetInfo, (u64* free, u64* total), *total = machine().switches.capacity, *free = *total - bytes_in_use(current_device()))
API(cuMemAlloc, (u64* address, u64 size), refuse_in_strict_capture("an allocation"), machine().record("allocate", 0, size), *address = device_memory(size))
API(cuMemFree, (u64 address), free_now(address))
API(cuMemHostAlloc, (u64* address, u64 size, u32), refuse_in_strict_capture("an allocation"), *address = allocate(size, current_device(), kPinnedHost).address)
API(cuMemFreeHost, (u64 address), free_now(address))
API(cuMemAllocAsync, (u64* address, u64 size, void* stream), machine().record("allocate", u64(stream), size), *address = device_memory(size))
API(cuMemFreeAsync, (u64 address, void* handle), {
  Stream& stream = stream_of(handle);
  if (stream.capture) stream.capture->graph.kept.emplace_back(nullptr, [=](void*) { release(address); });
  else stream.put([=] { release(address); });
})
API(cuMemGetAddressRange, (u64* base, u64* size, u64 address), const Allocation& a = checked(address, 0); *base = a.address, *size = a.size)
API(cuPointerGetAttribute, (void* value, int which, u64 address), pointer_attribute(value, which, address))
API(cuPointerGetAttributes, (u32 count, int* which, void** values, u64 address), {
  for (u32 n = 0; n < count && allocation_at(address); ++n) pointer_attribute(values[n], which[n], address);
})
#define COPIES(name) \
  API(name, (u64 to, u64 from, u64 size), copy(to, from, size, nullptr, true)) \
  API(name##Async, (u64 to, u64 from, u64 size, void* stream), copy(to, from, size, stream, false))
COPIES(cuMemcpy) COPIES(cuMemcpyHtoD) COPIES(cuMemcpyDtoH) COPIES(cuMemcpyDtoD)
API(cuMemsetD8, (u64 to, u8 value, u64 size), set_bytes(to, value, size, nullptr))
API(cuMemsetD8Async, (u64 to, u8 value, u64 size, void* stream), set_bytes(to, value, size, stream))

API(cuStreamCreate, (Stream** stream, u32 flags), *stream = new_stream(current_device(), !(flags & 1)))
API(cuStreamCreateWithPriority, (Stream** stream, u32 flags, int), cuStreamCreate(stream, flags))
API(cuStreamDestroy, (Stream*), )
API(cuStreamGetFlags, (void* stream, u32* flags), *flags = !stream_of(stream).blocking)
API(cuStreamGetCtx, (void* stream, u64* context), *context = kContext + stream_of(stream).device)
API(cuStreamSynchronize, (void* stream), machine().record("wait", u64(stream)), stream_of(stream).synchronise())
API(cuStreamQuery, (void* stream), stream_of(stream).synchronise())
API(cuStreamWaitEvent, (void* stream, Event* event, u32), event->make_wait(stream_of(stream)))
API(cuEventCreate, (Event** event, u32), *event = new Event)
API(cuEventDestroy, (Event* event), delete event)
REVISED(cuEventDestroy)
API(cuEventRecord, (Event* event, void* stream), event->record(stream_of(stream)))
API(cuEventSynchronize, (Event* event), machine().record("wait", u64(event->stream)), event->synchronise())
API(cuEventQuery, (Event* event), {  // Only a caller that insists gets the work done.
  if (++event->polls > 1000) event->synchronise();
  if (event->stream && event->stream->done < event->position) throw Refusal{kNotReady};
})
API(cuEventElapsedTime, (float* time, Event* start, Event* end), {
  if (end->stream->done < end->position) throw Refusal{kNotReady};
  *time = *end->time - *start->time;
})

API(cuStreamBeginCapture, (void* stream, int mode), begin_capture(stream_of(stream), mode))
API(cuStreamEndCapture, (void* stream, Graph** graph), *graph = new Graph(end_capture(stream_of(stream))))
API(cuStreamIsCapturing, (void* stream, int* status), const auto& c = stream_of(stream).capture; *status = c ? 1 + c->broken : 0)
API(cuStreamGetCaptureInfo_v2, (void* stream, int* status, u64* id, Graph** graph, void*, void*), {
  Capture* capture = stream_of(stream).capture.get();
  cuStreamIsCapturing(stream, status);
  if (id) *id = u64(capture);
  if (graph && capture) *graph = &capture->graph;
})
API(cuThreadExchangeStreamCaptureMode, (int* mode), std::swap(*mode, capture_mode))
API(cuGraphInstantiateWithFlags, (Graph** ready, Graph* graph, u64), *ready = new Graph(*graph))
API(cuGraphUpload, (Graph*, void*), )
API(cuGraphLaunch, (Graph* graph, void* stream), stream_of(stream).put([copy = *graph] { for (const Work& node : copy.nodes) node(); }))
API(cuGraphDestroy, (Graph* graph), delete graph)
API(cuGraphExecDestroy, (Graph* graph), delete graph)
API(cuUserObjectCreate, (UserObject** object, void* data, void (*destroy)(void*), u32, u32), *object = new UserObject(data, destroy))
API(cuGraphRetainUserObject, (Graph* graph, UserObject* object, u32, u32 moves), graph->kept.push_back(*object); if (moves) delete object)

API(cuModuleLoadData, (Image** module, const char* image), *module = load(image, current_device()))
API(cuModuleLoadDataEx, (Image** module, const char* image), *module = load(image, current_device()))
API(cuLibraryLoadData, (Image** library, const char* image), *library = load(image, -1))
API(cuModuleUnload, (Image*), )
API(cuLibraryUnload, (Image*), )
API(cuModuleGetFunction, (Function** f, Image* module, const char* name), *f = module->function(name))
API(cuLibraryGetKernel, (Function** f, Image* library, const char* name), *f = library->function(name))
API(cuKernelGetFunction, (Function** f, Function* kernel), *f = kernel)
API(cuFuncSetAttribute, (Function* f, int which, int value), set_attribute(f, which, value))
API(cuKernelSetAttribute, (int which, int value, Function* f, int), set_attribute(f, which, value))
API(cuFuncGetAttribute, (int* value, int which, Function* f), *value = get_attribute(f, which))
API(cuKernelGetAttribute, (int* value, int which, Function* f, int), *value = get_attribute(f, which))
API(cuLaunchKernelEx, (const LaunchConfig* c, Function* f, void** arguments, void**), launch(f, c->grid, c->block, c->shared, c->stream, arguments))
API(cuLaunchKernel, (Function* f, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz, u32 shared, void* stream, void** arguments, void**), {
  const u32 grid[] = {gx, gy, gz}, block[] = {bx, by, bz};
  launch(f, grid, block, shared, stream, arguments);
})
