// Reading PTX's tokens: types, literals and declarations.
#pragma once
#include <algorithm>
#include <bit>

#include "program.h"

using std::string;

inline Type type_named(const string& name) {
  if (name == "pred") return {'p', 32};
  if (name == "bf16") return {'B', 16};
  for (const char* bits : {"8", "16", "32", "64"})
    if (name.size() > 1 && strchr("busf", name[0]) && name.substr(1) == bits) return {name[0], atoi(bits)};
  return {};
}

struct Declaration {
  string name;
  u32 alignment = 1, size = 0, element = 0;
};

struct Reader {
  const std::vector<string>& tokens;
  size_t at;

  const string& peek() const { return tokens.at(at); }
  const string& next() { return tokens.at(at++); }
  bool accept(const char* token) { return peek() == token && ++at; }
  void skip_past(const char* token) { while (next() != token) {} }
  void skip_block() {
    for (int depth = 1; depth;) depth += (peek() == "{") - (peek() == "}"), ++at;
  }
  bool at_number() const { return peek() == "-" || isdigit(peek()[0]); }

  // The bits of a literal, as a value of `type`.
  u64 number(Type type = {}) {
    const bool negative = accept("-");
    const string& text = next();
    const char mark = text.size() > 2 ? tolower(text[1]) : 0;
    double real;
    if (mark == 'f' || mark == 'd') {
      const u64 bits = stoull(text.substr(2), nullptr, 16);
      if (!negative && (mark == 'd') == type.wide()) return bits;
      real = mark == 'f' ? std::bit_cast<float>(u32(bits)) : std::bit_cast<double>(bits);
    } else if (text.find('.') != string::npos) real = stod(text);
    else return (negative ? -1 : 1) * stoull(text, nullptr, 0);
    real = negative ? -real : real;
    return type.wide() ? std::bit_cast<u64>(real) : std::bit_cast<u32>(float(real));
  }

  // As `.param .align 8 .b8 name[16]`.
  Declaration declaration() {
    Declaration d;
    bool pointer = false;  // Then `.align` is that of what it points to.
    while (peek()[0] == '.') {
      const string word = next().substr(1);
      pointer |= word == "ptr";
      if (word == "align") d.alignment = std::max<u32>(d.alignment, number() * !pointer);
      else if (const Type type = type_named(word); type.bits) d.size = d.element = type.bits / 8;
    }
    d.name = next(), d.alignment = std::max(d.alignment, d.element);
    while (accept("[")) d.size *= peek() == "]" ? 0 : number(), ++at;
    return d;
  }

  std::vector<Declaration> declarations() {
    std::vector<Declaration> list;
    if (accept("("))
      while (!accept(")")) list.push_back(declaration()), accept(",");
    return list;
  }
};
