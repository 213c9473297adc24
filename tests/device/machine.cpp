#include "machine.h"

#include <pthread.h>

#include <sstream>
#include <utility>

namespace {

constexpr int K = 1024;
// P100, V100, T4, A100, RTX 3090, RTX 4090, H100 and RTX 5090.
constexpr Gpu kGpus[] = {
    {60, 56, 48 * K, 64 * K, 2048},    {70, 80, 96 * K, 96 * K, 2048},    {75, 40, 64 * K, 64 * K, 1024},
    {80, 108, 163 * K, 164 * K, 2048}, {86, 82, 99 * K, 100 * K, 1536},   {89, 128, 99 * K, 100 * K, 1536},
    {90, 132, 227 * K, 228 * K, 2048}, {120, 170, 99 * K, 100 * K, 1536}};

Machine* start() {
  auto* m = new Machine;
  std::istringstream archs(getenv("SOFTWARE_DEVICE_ARCHS"));
  for (int arch; archs >> arch;)
    for (const Gpu& gpu : kGpus)
      if (gpu.arch == arch) m->gpus.push_back(gpu);
  m->driver_version = atoi(getenv("SOFTWARE_DEVICE_DRIVER"));
  if (const char* bytes = getenv("SOFTWARE_DEVICE_MEMORY")) m->switches.capacity = atoll(bytes);
  pthread_atfork(nullptr, nullptr, [] { new (&machine().lock) std::recursive_mutex; });
  return m;
}

const char* kept(std::string text) {
  static std::string last;
  return (last = std::move(text)).c_str();
}

}  // namespace

Machine& machine() {
  static Machine* m = start();
  return *m;
}

void Machine::record(const char* call, u64 stream, u64 bytes) {
  if (!switches.recording) return;
  std::ostringstream json;
  json << R"({"call": ")" << call << R"(", "stream": )" << stream << R"(, "bytes": )" << bytes << "}";
  calls.push_back([text = json.str()] { return text; });
}

int guarded(const std::function<void()>& body) {
  const std::lock_guard hold(machine().lock);
  try {
    body();
    return 0;
  } catch (const Refusal& refusal) {
    return refusal.code;
  } catch (const std::exception& error) {
    const auto* fault = dynamic_cast<const Fault*>(&error);
    fprintf(stderr, "software device: %s\n", error.what());
    machine().faults.push_back(error.what());
    return fault ? fault->code : 999;
  }
}

extern "C" Switches* device_switches() { return &machine().switches; }
API(device_run_all, (), run_all(-1))
API(device_protect, (u64 address, int on), checked(address, 0).read_only = on)
API(device_offer_ptx, (const char* kernel, const char* ptx), machine().ptx_of_cubins[kernel] = ptx)
extern "C" u64 device_bytes_in_use(int device) { return bytes_in_use(device); }

extern "C" const char* device_take_faults() {
  std::string lines;
  for (const auto& fault : std::exchange(machine().faults, {})) lines += fault + "\n";
  return kept(lines);
}

extern "C" const char* device_take_calls() {
  std::string lines;
  for (const auto& call : std::exchange(machine().calls, {})) lines += call() + "\n";
  return kept(lines);
}
