// A function of a few numbers that `_sampler/expression.py` has translated from JAX.
//
// It is how the engine evaluates a hyperprior or a law that has no C++ of its own. Registers hold the inputs,
// the constants, and then the result of each instruction in turn.
#pragma once

#include "arguments.hpp"
#include "special.hpp"

namespace grasp {

// The instructions, by the names of JAX's primitives. Truth is 1 or 0.
#define GRASP_INSTRUCTIONS(X)                                               \
  X(add, x + y)                                                             \
  X(sub, x - y)                                                             \
  X(mul, (x * y))                                                           \
  X(div, x / y)                                                             \
  X(neg, -x)                                                                \
  X(abs, abs(x))                                                            \
  X(sign, x > 0 ? all(1) : x < 0 ? all(-1) : x)                             \
  X(max, y == y ? max(x, y) : y)                                            \
  X(min, y == y ? min(x, y) : y)                                            \
  X(lt, where(x < y, all(1)))                                               \
  X(le, where(x <= y, all(1)))                                              \
  X(gt, where(x > y, all(1)))                                               \
  X(ge, where(x >= y, all(1)))                                              \
  X(eq, where(x == y, all(1)))                                              \
  X(ne, where(x != y, all(1)))                                              \
  X(is_finite, where(is_finite(x), all(1)))                                 \
  X(select_n, x != 0 ? registers[third_[i]] : y)                            \
  X(sqrt, sqrt(x))                                                          \
  X(exp, exp(x))                                                            \
  X(log, log(x))                                                            \
  X(log1p, ((x > -1) & is_finite(x)) ? log1p(x) : log(1 + x))               \
  X(logistic, 1 / (1 + exp(-x)))                                            \
  X(lgamma, x > 1e30 ? x * (log(x) - 1) : x < 0 ? all(kNaN) : log_gamma(x)) \
  X(pow, by_lane([&](int k) { return std::pow(x[k], y[k]); }))              \
  X(expm1, by_lane([&](int k) { return std::expm1(x[k]); }))                \
  X(erf, by_lane([&](int k) { return std::erf(x[k]); }))                    \
  X(erfc, by_lane([&](int k) { return std::erfc(x[k]); }))                  \
  X(tanh, by_lane([&](int k) { return std::tanh(x[k]); }))                  \
  X(atan, by_lane([&](int k) { return std::atan(x[k]); }))                  \
  X(sin, by_lane([&](int k) { return std::sin(x[k]); }))                    \
  X(cos, by_lane([&](int k) { return std::cos(x[k]); }))

class Expression {
 public:
  static constexpr int kRegisters = 1024;
#define GRASP_NAME(name, value) #name " "
  static constexpr const char* kInstructionNames = GRASP_INSTRUCTIONS(GRASP_NAME);
#undef GRASP_NAME

  Expression() = default;
  Expression(const Arguments& settings, int inputs, int outputs)
      : inputs_(inputs),
        constants_(settings.array<const double>("constants")),
        instructions_(settings.indexes("instructions", kInstructionCount - 1)) {
    const size_t first = inputs + constants_.size, size = instructions_.size;
    settings.require(first + size <= size_t(kRegisters), "instructions", "is too long");
    auto operands = [&](const char* name) {
      const auto found = settings.indexes(name, kRegisters, size);
      for (size_t i = 0; i < size; ++i) {
        settings.require(size_t(found[i]) < first + i, name, "reads a register before it is written");
      }
      return found;
    };
    first_ = operands("first"), second_ = operands("second"), third_ = operands("third");
    results_ = settings.indexes("results", int(first + size) - 1, outputs);
  }

  bool exists() const { return results_.size; }

  __attribute__((noinline)) void evaluate(const Lanes* inputs, Lanes* outputs) const {
    Lanes registers[kRegisters], *next = std::copy_n(inputs, inputs_, registers);
    for (size_t i = 0; i < constants_.size; ++i) *next++ = all(constants_[i]);
    for (size_t i = 0; i < instructions_.size; ++i, ++next) {
      const Lanes x = registers[first_[i]], y = registers[second_[i]];
      switch (instructions_[i]) {
#define GRASP_CASE(name, value) \
  case k_##name:                \
    *next = value;              \
    break;
        GRASP_INSTRUCTIONS(GRASP_CASE)
#undef GRASP_CASE
      }
    }
    for (size_t i = 0; i < results_.size; ++i) outputs[i] = registers[results_[i]];
  }

  // For an expression with one output.
  template <class... Inputs>
  GRASP_INLINE Lanes operator()(Inputs... each) const {
    Lanes inputs[] = {each...}, output;
    evaluate(inputs, &output);
    return output;
  }

 private:
#define GRASP_CODE(name, value) k_##name,
  enum { GRASP_INSTRUCTIONS(GRASP_CODE) kInstructionCount };
#undef GRASP_CODE

  template <class Value>
  static Lanes by_lane(Value value) {
    return gather(0, kLanes, value);
  }

  int inputs_ = 0;
  Span<const double> constants_;
  Span<const int32_t> instructions_, first_, second_, third_, results_;
};

}  // namespace grasp
