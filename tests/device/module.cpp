// From PTX text to tokens, and to a module's list of functions and variables.
#include <sstream>

#include "memory.h"
#include "reader.h"

static std::vector<string> tokenise(const string& ptx) {
  std::vector<string> tokens;
  std::istringstream lines(ptx);
  const auto in_word = [](char c) { return isalnum(c) || c == '_' || c == '$' || c == '%'; };
  for (string line; getline(lines, line);) {
    line = line.substr(0, line.find("//"));
    const size_t first = tokens.size();
    for (size_t at = 0, end; at < line.size(); at = end) {
      end = at + 1;
      if (isspace(line[at])) continue;
      if (line[at] == '"') end = line.find('"', end) + 1;
      // A directive ends at the next dot; an opcode, a register or a number goes on.
      while ((line[at] == '.' || in_word(line[at])) && end < line.size()) {
        if (line.compare(end, 2, "::") == 0) end += 2;
        else if (in_word(line[end]) || (line[end] == '.' && line[at] != '.')) ++end;
        else break;
      }
      tokens.push_back(line.substr(at, end - at));
    }
    if (tokens.size() > first && (tokens[first] == ".loc" || tokens[first] == ".file")) tokens.resize(first);
  }
  return tokens;
}

Opcode::Opcode(const string& text) {
  std::istringstream parts(text);
  getline(parts, name, '.');
  for (string part; getline(parts, part, '.');)
    if (const Type type = type_named(part); type.bits) types.push_back(type);
    else modifiers.push_back(part);
}

bool Opcode::take(const string& modifier) { return std::erase(modifiers, modifier); }

int Opcode::take_one(std::initializer_list<const char*> choices) {
  for (auto choice = choices.begin(); choice != choices.end(); ++choice)
    if (take(*choice)) return choice - choices.begin();
  return -1;
}

Module::Module(const string& ptx, int device) : tokens(tokenise(ptx)) {
  for (Reader r{tokens, 0}; r.at < tokens.size();) {
    const string& word = r.next();
    if (word == ".target") target = atoi(r.next().c_str() + 3);
    else if (word == ".section") r.skip_past("{"), r.skip_block();
    else if (word == ".entry" || word == ".func") {
      const size_t start = r.at;
      r.declarations();
      const string& name = r.next();
      while (r.peek() != "{" && r.peek() != ";") ++r.at;
      if (r.next() == "{") functions[name] = start, r.skip_block();
    } else if (word == ".shared") {
      const size_t start = r.at;
      shared[r.declaration().name] = start;
    } else if (word == ".global" || word == ".const") {
      const Declaration d = r.declaration();
      u8* to = reinterpret_cast<u8*>(globals[d.name] = allocate(d.size, device, kModuleData).address);
      memset(to, 0, d.size);
      while (!r.accept(";")) {
        if (!r.at_number()) ++r.at;
        else {
          const u64 bits = r.number({'b', int(8 * d.element)});
          memcpy(to, &bits, d.element), to += d.element;
        }
      }
    }
  }
}
