// A PTX kernel, decoded for execution by warps.
#pragma once
#include <cstdint>
#include <cstring>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;

// Something that a GPU would reject or get wrong. `code` is the CUresult.
struct Fault : std::runtime_error {
  int code;
  Fault(const std::string& message, int code = 719) : runtime_error(message), code(code) {}
};

constexpr int kLanes = 32;
constexpr u32 kAllLanes = ~0u, kNoRegister = ~0u;

// A generic address has its space in its top four bits, which are 0 for global memory.
enum Space : u8 { kGlobal, kShared, kLocal, kParameter, kGeneric };
constexpr u64 window(Space space) { return space == kGeneric ? 0 : u64(space) << 60; }

// What an instruction is counted as: roughly, the unit that executes it.
enum Kind : u8 {
  kMove, kInteger, kFloat32, kFloat64, kConvert, kSpecial, kTensor, kGlobalAccess, kSharedAccess,
  kLocalAccess, kShuffle, kBarrier, kBranch, kKinds
};
constexpr const char* kKindNames[] = {
  "move", "integer", "float32", "float64", "convert", "special", "tensor", "global", "shared",
  "local", "shuffle", "barrier", "branch"};

// kGather waits for the lanes in a mask, its last operand, and then runs.
enum Flow : u8 { kNext, kJump, kExit, kWaitForBlock, kGather };

struct Warp;
struct Instruction;
using Handler = void (*)(Warp&, const Instruction&);

struct Instruction {
  Handler run = nullptr, rounded = nullptr;  // `rounded` is what `run` calls in another mode.
  Flow flow = kNext;
  Kind kind = kMove;
  Space space = kGeneric;
  bool guard_negated = false, sign_extends = false;
  u8 count = 0, size = 0;  // The operands, and the bytes in an element of memory.
  u32 guard = kNoRegister, wide = 0;  // Bit i of `wide` is set if operand i has 64 bits.
  int mode = 0, rounding = 0, line = 0;  // `mode` is the handler's own, or a jump's target.
  float tiny = 0;  // float32 values below this are flushed to zero.
  i64 displacement = 0;
  u32 at[16] = {};  // Where each operand's lanes lie in the register file.
};

// The first registers of every program.
constexpr const char* kSpecialRegisters[] = {
  "%tid.x", "%tid.y", "%tid.z", "%ntid.x", "%ntid.y", "%ntid.z", "%ctaid.x", "%ctaid.y", "%ctaid.z",
  "%nctaid.x", "%nctaid.y", "%nctaid.z", "%laneid", "carry", "%dynamic_smem_size"};
constexpr u32 kCarry = 13 * 4 * kLanes;

struct Program {
  struct Constant { u32 at; bool wide; u64 bits; };
  struct Parameter { u32 offset, size; };
  std::string name;
  std::vector<Instruction> code;
  std::vector<std::string> text;  // By `Instruction::line`.
  std::vector<Constant> constants;
  std::vector<Parameter> parameters;
  u32 register_bytes = 0, parameter_bytes = 0, shared_bytes = 0, local_bytes = 0, most_threads = 1024;
};

// A PTX type, as `u32` or `bf16`. `family` is one of b, u, s, f, p (predicate) and B (bfloat).
struct Type {
  char family = 0;
  int bits = 0;
  bool wide() const { return bits == 64; }
  bool real() const { return family == 'f' || family == 'B'; }
};

// An opcode such as `fma.rn.ftz.f32`. Each modifier must be taken, or the opcode is unknown.
struct Opcode {
  std::string name;
  std::vector<std::string> modifiers;
  std::vector<Type> types;
  explicit Opcode(const std::string& text);
  bool take(const std::string& modifier);
  int take_one(std::initializer_list<const char*> choices);  // Its position, or -1.
};

// Chooses the handler of an instruction that only computes. Returns the types of its operands,
// result first, or nothing if there is no such instruction.
std::vector<Type> decode_arithmetic(Opcode& opcode, Instruction& instruction);

// The text of one module. Kernels are decoded when they are asked for.
class Module {
 public:
  struct Variable { Space space; u64 address; };
  Module(const std::string& ptx, int device);
  Program decode(const std::string& kernel) const;

  std::vector<std::string> tokens;
  std::map<std::string, size_t> functions, shared;  // Where each one's declaration starts.
  std::map<std::string, u64> globals;
  int target = 0;  // As 80 for sm_80.
};
