// Named arrays, which are all that crosses from Python. Every read checks the name, the type and the size.
#pragma once

#include <algorithm>
#include <climits>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

namespace grasp {

enum class Type { kFloat64, kFloat32, kInt32, kInt8, kUint64, kOther };
constexpr const char* kTypeComplaints[] = {"must be float64", "must be float32", "must be int32",
                                           "must be int8", "must be uint64"};

template <class T>
constexpr Type kTypeOf = std::is_same_v<T, double>     ? Type::kFloat64
                         : std::is_same_v<T, float>    ? Type::kFloat32
                         : std::is_same_v<T, int32_t>  ? Type::kInt32
                         : std::is_same_v<T, int8_t>   ? Type::kInt8
                         : std::is_same_v<T, uint64_t> ? Type::kUint64
                                                       : Type::kOther;

struct Argument {
  std::string_view name;
  Type type;
  void* data;
  size_t size;
};

template <class T>
struct Span {
  T* data = nullptr;
  size_t size = 0;
  T& operator[](size_t i) const { return data[i]; }
};

// The arguments whose dotted names share a prefix. It is a view, so the vector must outlive it.
class Arguments {
 public:
  static constexpr size_t kAnySize = SIZE_MAX;
  // Sums of a few counts then fit in an int.
  static constexpr int kLargestCount = INT_MAX / 8;

  explicit Arguments(std::vector<Argument>& all) : first_(all.data()), end_(first_ + all.size()) {
    auto by_name = [](const Argument& x, const Argument& y) { return x.name < y.name; };
    if (!std::is_sorted(all.begin(), all.end(), by_name)) std::sort(all.begin(), all.end(), by_name);
  }

  bool empty() const { return first_ == end_; }
  bool has(std::string_view name) const { return find(name) != end_; }

  template <class T>
  bool holds(std::string_view name) const {
    return has(name) && find(name)->type == kTypeOf<T>;
  }

  // Those named "name.…".
  Arguments section(std::string_view name) const {
    auto inside = [&](const Argument& each) {
      const std::string_view rest = each.name.substr(skip_);
      return rest.size() > name.size() && rest[name.size()] == '.' && rest.substr(0, name.size()) == name;
    };
    Arguments part = *this;
    part.first_ = std::find_if(first_, end_, inside), part.end_ = std::find_if_not(part.first_, end_, inside);
    part.skip_ += name.size() + 1;
    if (part.empty()) part.missing_ = full_name(name) + ".";
    return part;
  }

  template <class T>
  Span<T> array(std::string_view name, size_t size = kAnySize) const {
    constexpr Type type = kTypeOf<std::remove_const_t<T>>;
    static_assert(type != Type::kOther);
    const Argument* found = find(name);
    require(found != end_, name, "is missing");
    require(found->type == type, name, kTypeComplaints[int(type)]);
    require(reinterpret_cast<uintptr_t>(found->data) % alignof(T) == 0, name, "is not aligned");
    if (size != kAnySize && found->size != size) {
      refuse(name, "has " + std::to_string(found->size) + " values, not " + std::to_string(size));
    }
    return {static_cast<T*>(found->data), found->size};
  }

  // The size of an array whose entries are indexed by an int.
  template <class T>
  int length(std::string_view name) const {
    const size_t size = array<const T>(name).size;
    require(size <= size_t(kLargestCount), name, "is too long");
    return int(size);
  }

  // Whole numbers from 0 to `most`.
  Span<const int32_t> indexes(std::string_view name, int most, size_t size = kAnySize) const {
    const auto values = array<const int32_t>(name, size);
    for (size_t i = 0; i < values.size; ++i) {
      if (values[i] < 0 || values[i] > most) {
        refuse(name, "holds " + std::to_string(values[i]) + ", outside 0 to " + std::to_string(most));
      }
    }
    return values;
  }

  double number(std::string_view name) const { return array<const double>(name, 1)[0]; }
  int count(std::string_view name, int most = kLargestCount) const { return indexes(name, most, 1)[0]; }
  bool flag(std::string_view name) const { return count(name, 1); }

  void require(bool is_met, std::string_view name, const char* complaint) const {
    if (!is_met) refuse(name, complaint);
  }

 private:
  const Argument* find(std::string_view name) const {
    return std::find_if(first_, end_, [&](const Argument& each) { return each.name.substr(skip_) == name; });
  }

  std::string full_name(std::string_view name) const {
    return std::string(empty() ? missing_ : first_->name.substr(0, skip_)).append(name);
  }

  [[noreturn]] void refuse(std::string_view name, const std::string& complaint) const {
    throw std::invalid_argument("The engine's argument '" + full_name(name) + "' " + complaint + ".");
  }

  const Argument *first_, *end_;
  size_t skip_ = 0;      // the length of the prefix
  std::string missing_;  // the prefix of an empty section, for messages
};

// What an operation is given. Settings are fixed when JAX compiles, and outputs are to be filled.
struct Call {
  Arguments settings, inputs, outputs;
};

}  // namespace grasp
