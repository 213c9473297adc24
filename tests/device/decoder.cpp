// From a kernel's tokens to a Program. Calls are inlined, and immediates become constant registers.
#include <optional>

#include "memory.h"
#include "reader.h"
#include "warp.h"

namespace {

constexpr int kInvalidPtx = 218;

u32 place(u32& used, const Declaration& d) {
  used = (used + d.alignment - 1) / d.alignment * d.alignment + d.size;
  return used - d.size;
}

class Decoder {
  struct Register { u32 at; bool wide; };
  struct Scope {
    std::map<string, Register> registers;
    std::map<string, bool> families;  // `%r<9>` declares the family %r; the value is its width.
    std::map<string, Module::Variable> variables;
  };
  struct Function {
    std::map<string, int> labels;
    std::vector<std::pair<int, string>> jumps;
  };

  const Module& module;
  Program p;
  std::vector<Scope> scopes{1};
  std::map<std::pair<u64, bool>, u32> constants;
  std::vector<Instruction> afterwards;  // What must follow the instruction that is being read.
  Instruction current;                  // Its guard and line.
  int depth = 0;
  static constexpr u64 kDynamic = 0xD0000000;  // Stands for the end of the static shared memory.

  Register fresh(bool wide) {
    const u32 at = p.register_bytes;
    p.register_bytes += kLanes * (wide ? 8 : 4);
    return {at, wide};
  }

  Register constant(u64 bits, bool wide) {
    auto [entry, added] = constants.try_emplace({bits, wide});
    if (added) p.constants.push_back({entry->second = fresh(wide).at, wide, bits});
    return {entry->second, wide};
  }

  std::optional<Register> find_register(const string& name) {
    const string family = name.substr(0, name.find_last_not_of("0123456789") + 1);
    for (auto scope = scopes.rbegin(); scope != scopes.rend(); ++scope) {
      if (scope->registers.count(name)) return scope->registers[name];
      if (scope->families.count(family)) return scope->registers[name] = fresh(scope->families[family]);
    }
    return {};
  }

  Module::Variable variable(const string& name) {
    for (auto scope = scopes.rbegin(); scope != scopes.rend(); ++scope)
      if (scope->variables.count(name)) return scope->variables[name];
    if (module.globals.count(name)) return {kGlobal, module.globals.at(name)};
    if (!module.shared.count(name)) throw Fault("unknown name " + name, kInvalidPtx);
    const Declaration d = Reader{module.tokens, module.shared.at(name)}.declaration();
    return scopes[0].variables[name] = {kShared, d.size ? place(p.shared_bytes, d) : kDynamic};
  }

  Register address_of(Module::Variable v, bool wide) {
    if (v.address != kDynamic) return constant(v.address, wide);
    dynamic.push_back(p.constants.size());
    p.constants.push_back({fresh(wide).at, wide, 0});
    return {p.constants.back().at, wide};
  }
  std::vector<size_t> dynamic;

  static void add(Instruction& i, Register r) {
    i.wide |= u32(r.wide) << i.count;
    i.at[i.count++] = r.at;
  }

  Instruction made(const string& text, std::initializer_list<Register> operands) {
    Opcode opcode(text);
    Instruction i = current;
    decode_arithmetic(opcode, i);
    i.kind = kMove;
    for (Register r : operands) add(i, r);
    return i;
  }

  Register operand(Reader& r, Type type) {
    if (r.at_number()) {
      const u64 bits = r.number(type);
      return constant(type.family == 'p' ? bits != 0 : bits, type.wide());
    }
    if (r.accept("_")) return fresh(type.wide());
    if (r.accept("WARP_SZ")) return constant(kLanes, type.wide());
    const string& name = r.next();
    if (auto found = find_register(name)) return *found;
    Module::Variable v = variable(name);
    if (r.accept("+")) v.address += r.number();
    return address_of(v, type.wide());
  }

  // cvt may name registers that are wider than its types.
  void fitted(Instruction& i, Register r, Type type, bool is_signed) {
    if (r.wide == type.wide()) return add(i, r);
    if (!r.wide) throw Fault("a register is too narrow", kInvalidPtx);
    const Register narrow = fresh(false);
    if (i.count) p.code.push_back(made("cvt.u32.u64", {narrow, r}));
    else afterwards.push_back(made(is_signed ? "cvt.s64.s32" : "cvt.u64.u32", {r, narrow}));
    add(i, narrow);
  }

  // One operand, or several in braces.
  std::vector<Register> operands(Reader& r, Type type) {
    std::vector<Register> list;
    if (!r.accept("{")) list.push_back(operand(r, type));
    else while (!r.accept("}")) list.push_back(operand(r, type)), r.accept(",");
    r.accept(",");
    return list;
  }

  void address(Reader& r, Instruction& i) {
    r.accept("[");
    if (r.at_number()) add(i, constant(r.number(), true));
    else if (auto found = find_register(r.next())) add(i, *found);
    else {
      const Module::Variable v = variable(r.tokens[r.at - 1]);
      i.space = v.space;
      add(i, address_of(v, true));
    }
    if (r.accept("+") || r.peek() == "-") i.displacement = r.number();
    r.accept("]"), r.accept(",");
    i.kind = i.space == kShared ? kSharedAccess : i.space == kLocal ? kLocalAccess
           : i.space == kParameter ? kMove : kGlobalAccess;
  }

  static Space take_space(Opcode& opcode) {
    const Space spaces[] = {kGeneric, kGlobal, kGlobal, kShared, kShared, kLocal, kParameter, kParameter, kParameter};
    return spaces[1 + opcode.take_one({"global", "const", "shared", "shared::cta", "local", "param",
                                       "param::entry", "param::func"})];
  }

  void access(Reader& r, Opcode& opcode, Instruction& i) {
    const Type type = opcode.types.at(0);
    const bool store = opcode.name == "st" || opcode.name == "red", atomic = opcode.name[0] == 'a' || opcode.name[0] == 'r';
    i.space = take_space(opcode), i.size = type.bits / 8, i.sign_extends = type.family == 's';
    opcode.take_one({"v2", "v4", "v8"});
    while (opcode.take_one({"nc", "volatile", "ca", "cg", "cs", "relaxed", "gpu"}) >= 0) {}
    std::vector<Register> values = store ? std::vector<Register>{} : operands(r, type);
    address(r, i);
    if (store || atomic) {
      if (store && atomic) values.push_back(fresh(type.wide()));
      for (Register value : operands(r, type)) values.push_back(value);
    }
    for (Register value : values) add(i, value);
    i.mode = atomic ? type.real() : store;
    i.run = !atomic ? access_handler(store, i.size) : opcode.take("add") && i.size >= 4 ? atomic_add : nullptr;
  }

  // `mov` between one register and several narrower ones. `mode` is the position of the one.
  static void repack(Warp& w, const Instruction& i) {
    const int parts = i.count - 1, bits = i.size * 8 / parts;
    const u64 mask = ~0ull >> (64 - bits);
    EACH_LANE(l, w.active) {
      u64 whole = i.mode ? w.get(i, parts, l) : 0;
      for (int n = 0; n < parts; ++n)
        if (i.mode) w.set(i, n, l, whole >> n * bits & mask);
        else whole |= (w.get(i, n + 1, l) & mask) << n * bits;
      if (!i.mode) w.set(i, 0, l, whole);
    }
  }

  void call(Reader& r) {
    const auto variables = [&] {
      std::vector<Module::Variable> list;
      if (r.accept("("))
        while (!r.accept(")")) list.push_back(variable(r.next())), r.accept(",");
      r.accept(",");
      return list;
    };
    const auto results = variables();
    const string name = r.next();
    r.accept(",");
    const auto arguments = variables();
    if (!module.functions.count(name)) {  // As `__assertfail`: an error only if it is reached.
      p.code.push_back(current);
      p.code.back().run = [](Warp&, const Instruction&) { throw Fault("a call of an external function"); };
      return;
    }
    if (++depth > 32 || current.guard != kNoRegister) throw Fault("a recursive or guarded call", kInvalidPtx);
    Reader callee{module.tokens, module.functions.at(name)};
    scopes.emplace_back();
    for (const auto& given : {results, arguments}) {
      const auto formal = callee.declarations();
      for (size_t n = 0; n < formal.size(); ++n) scopes.back().variables[formal[n].name] = given.at(n);
      callee.accept(name.c_str());
    }
    callee.skip_past("{");
    body(callee);
    scopes.pop_back(), --depth;
  }

  void instruction(Reader& r, Function& function) {
    Opcode opcode(r.next());
    Instruction i = current;
    const string& name = opcode.name;
    const Type word{'b', 32};
    if (name == "call") return call(r);
    if (name == "bra" || name == "ret" || name == "exit") {
      opcode.take("uni");
      i.kind = kBranch, i.flow = name == "exit" || (name == "ret" && depth == 0) ? kExit : kJump;
      if (i.flow == kJump) function.jumps.push_back({p.code.size(), name == "ret" ? "" : r.next()});
    } else if (name == "trap") i.run = [](Warp&, const Instruction&) { throw Fault("a trap"); };
    else if (name == "bar" || name == "barrier") {
      opcode.take("aligned"), opcode.take("cta");
      if (opcode.take("warp")) i.flow = kGather, i.run = synchronise_warp, add(i, operand(r, word));
      else if (r.accept("0")) i.flow = kWaitForBlock;
      i.kind = kBarrier, opcode.take("sync");
    } else if (name == "shfl" || name == "vote") {
      i.kind = kShuffle, i.flow = kGather, i.run = name == "shfl" ? shuffle : vote;
      i.mode = name == "shfl" ? opcode.take_one({"up", "down", "bfly", "idx"}) : opcode.take_one({"all", "any", "ballot"});
      add(i, operand(r, word));
      if (name == "shfl") add(i, r.accept("|") ? operand(r, word) : fresh(false));
      while (r.accept(",")) add(i, operand(r, word));
      if (!opcode.take("sync")) i.run = nullptr, i.flow = kNext;
    } else if (name == "mma") {
      const auto& types = opcode.types;
      i.kind = kTensor, i.mode = types.at(1).family == 'B';
      for (Type type : {types.at(0), word, word, types.at(3)})
        for (Register part : operands(r, type)) add(i, part);
      add(i, constant(kAllLanes, false));
      bool known = module.target >= 80 && types[0].bits == 32 && types[1].bits == 16;
      for (const char* modifier : {"sync", "aligned", "m16n8k16", "row", "col"}) known &= opcode.take(modifier);
      if (known) i.flow = kGather, i.run = multiply_matrices;
    } else if (name == "ld" || name == "st" || name == "atom" || name == "red") access(r, opcode, i);
    else if (name == "cvta") {
      const bool to = opcode.take("to");
      const u64 base = window(take_space(opcode));
      const Register result = operands(r, {'u', 64})[0];
      i = made(to ? "sub.u64" : "add.u64", {result, operand(r, {'u', 64}), constant(base, true)});
    } else if (name == "mov" && (r.peek() == "{" || r.tokens[r.at + 2] == "{")) {
      i.run = repack, i.mode = r.peek() == "{", i.size = opcode.types.at(0).bits / 8;
      while (r.peek() != ";")
        for (Register part : operands(r, r.peek() == "{" ? word : opcode.types[0])) add(i, part);
    } else {
      const auto types = decode_arithmetic(opcode, i);
      if (types.empty()) i.run = nullptr;
      for (Type type : types) fitted(i, operands(r, type)[0], type, opcode.types[0].family == 's');
    }
    if ((i.flow == kNext && !i.run) || !opcode.modifiers.empty() || r.peek() != ";")
      throw Fault("an unknown instruction: " + p.text[i.line], kInvalidPtx);
    p.code.push_back(i);
    p.code.insert(p.code.end(), afterwards.begin(), afterwards.end());
    afterwards.clear();
  }

  void registers(Reader& r) {
    const bool wide = type_named(r.next().substr(1)).wide();
    do {
      const string name = r.next();
      if (r.accept("<")) scopes.back().families[name] = wide, r.skip_past(">");
      else scopes.back().registers[name] = fresh(wide);
    } while (r.accept(","));
  }

  // From after a function's opening brace.
  void body(Reader& r) {
    Function function;
    const size_t outside = scopes.size();
    for (scopes.emplace_back(); scopes.size() > outside;) {
      if (r.accept(";")) continue;
      if (r.accept("{")) scopes.emplace_back();
      else if (r.accept("}")) scopes.pop_back();
      else if (r.accept(".reg")) registers(r);
      else if (r.accept(".pragma")) r.skip_past(";");
      else if (r.peek()[0] == '.') {  // The parameters of a call lie in local memory.
        const bool shared = r.peek() == ".shared";
        const Declaration d = r.declaration();
        scopes.back().variables[d.name] = {shared ? kShared : kLocal, place(shared ? p.shared_bytes : p.local_bytes, d)};
      } else if (r.tokens[r.at + 1] == ":") function.labels[r.next()] = p.code.size(), ++r.at;
      else {
        current = {};
        current.line = p.text.size();
        p.text.emplace_back();
        for (size_t at = r.at; r.tokens[at] != ";"; ++at) p.text.back() += r.tokens[at] + " ";
        if (r.accept("@")) current.guard_negated = r.accept("!"), current.guard = operand(r, {'p', 32}).at;
        instruction(r, function);
      }
    }
    function.labels[""] = p.code.size();
    for (auto& [at, label] : function.jumps) p.code[at].mode = function.labels.at(label);
  }

 public:
  explicit Decoder(const Module& module) : module(module) {}

  Program kernel(const string& name) {
    for (const char* special : kSpecialRegisters) scopes[0].registers[special] = fresh(false);
    Reader r{module.tokens, module.functions.at(name)};
    p.name = r.next();
    for (const Declaration& d : r.declarations()) {
      p.parameters.push_back({place(p.parameter_bytes, d), d.size});
      scopes[0].variables[d.name] = {kParameter, p.parameters.back().offset};
    }
    while (!r.accept("{")) {
      if (r.next() != ".maxntid") continue;
      for (p.most_threads = r.number(); r.accept(",");) p.most_threads *= r.number();
    }
    body(r);
    p.code.emplace_back().flow = kExit;
    p.shared_bytes = (p.shared_bytes + 15) / 16 * 16, p.local_bytes = (p.local_bytes + 15) / 16 * 16;
    for (size_t n : dynamic) p.constants[n].bits = p.shared_bytes;
    return p;
  }
};

}  // namespace

Program Module::decode(const string& kernel) const {
  if (!functions.count(kernel)) throw Fault("no kernel is named " + kernel, 500);
  return Decoder(*this).kernel(kernel);
}
