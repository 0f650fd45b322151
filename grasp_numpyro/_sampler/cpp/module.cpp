// The library that `_sampler/native.py` loads. XLA and Python reach the same operations through it.
#include "operations.hpp"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define GRASP_EXPORT extern "C" __declspec(dllexport)
#else
#define GRASP_EXPORT extern "C" __attribute__((visibility("default")))
#endif
#define GRASP_TEXT_OF(token) #token
#define GRASP_TEXT(macro) GRASP_TEXT_OF(macro)

// The attributes as XLA holds them. Its `Dictionary` would search for each by name, in every sweep.
struct Attributes : XLA_FFI_Attrs {};

template <>
struct xla::ffi::AttrDecoding<Attributes> {
  using Type = Attributes;
  static std::optional<Type> Decode(XLA_FFI_AttrType, void* attributes, DiagnosticEngine&) {
    return Attributes{*static_cast<XLA_FFI_Attrs*>(attributes)};
  }
};

namespace {

namespace ffi = xla::ffi;
using grasp::Argument;
using grasp::Arguments;
using grasp::Type;

struct Failure {
  enum Kind { kNone, kArgument, kMemory, kOther } kind = kNone;
  char message[256] = "";
};

// No exception may pass into XLA or Python.
template <class Work>
Failure guarded(Work work) noexcept {
  auto failure = [](Failure::Kind kind, const char* message) {
    Failure made{kind};
    std::strncpy(made.message, message, sizeof made.message - 1);
    return made;
  };
  try {
    work();
    return {};
  } catch (const std::invalid_argument& error) {
    return failure(Failure::kArgument, error.what());
  } catch (const std::bad_alloc&) {
    return failure(Failure::kMemory, "The engine ran out of memory.");
  } catch (const std::exception& error) {
    return failure(Failure::kOther, error.what());
  } catch (...) {
    return failure(Failure::kOther, "The engine failed for an unknown reason.");
  }
}

Type type_of(ffi::DataType given) {
  return given == ffi::F64   ? Type::kFloat64
         : given == ffi::F32 ? Type::kFloat32
         : given == ffi::S32 ? Type::kInt32
         : given == ffi::S8  ? Type::kInt8
         : given == ffi::U64 ? Type::kUint64
                             : Type::kOther;
}

// XLA's operands have no names, so `names` lists them, each followed by a space.
template <class BufferAt>
std::vector<Argument> named_buffers(std::string_view names, size_t count, BufferAt buffer_at) {
  if (size_t(std::count(names.begin(), names.end(), ' ')) != count) {
    throw std::invalid_argument("The engine needs one name for each array.");
  }
  std::vector<Argument> found;
  found.reserve(count);
  for (size_t i = 0, end; i < count; ++i, names.remove_prefix(end + 1)) {
    const ffi::AnyBuffer buffer = buffer_at(i);
    end = names.find(' ');
    found.push_back({names.substr(0, end), type_of(buffer.element_type()), buffer.untyped_data(),
                     buffer.element_count()});
  }
  return found;
}

template <class T>
T value_of(ffi::ErrorOr<T> found) {
  if (!found.has_value()) throw std::invalid_argument(found.error().message());
  return *found;
}

// An attribute that is not an array has no valid type.
std::vector<Argument> named_attributes(const Attributes& attributes) {
  std::vector<Argument> found;
  found.reserve(attributes.size);
  for (int64_t i = 0; i < attributes.size; ++i) {
    const bool is_array = attributes.types[i] == XLA_FFI_AttrType_ARRAY;
    const auto array = is_array ? *static_cast<XLA_FFI_Array*>(attributes.attrs[i]) : XLA_FFI_Array{};
    const std::string_view name(attributes.names[i]->ptr, attributes.names[i]->len);
    found.push_back({name, type_of(ffi::DataType(array.dtype)), array.data, array.size});
  }
  return found;
}

ffi::Error from_xla(ffi::RemainingArgs operands, ffi::RemainingRets results, Attributes attributes) {
  const Failure failure = guarded([&] {
    const ffi::Dictionary by_name(&attributes);
    auto text = [&](const char* name) { return value_of(by_name.get<std::string_view>(name)); };
    auto settings = named_attributes(attributes);
    auto inputs = named_buffers(text("inputs"), operands.size(),
                                [&](size_t i) { return value_of(operands.get<ffi::AnyBuffer>(i)); });
    auto outputs = named_buffers(text("outputs"), results.size(),
                                 [&](size_t i) { return *value_of(results.get<ffi::AnyBuffer>(i)); });
    grasp::perform(text("operation"), {Arguments(settings), Arguments(inputs), Arguments(outputs)});
  });
  constexpr ffi::ErrorCode kCodes[] = {ffi::ErrorCode::kOk, ffi::ErrorCode::kInvalidArgument,
                                       ffi::ErrorCode::kResourceExhausted, ffi::ErrorCode::kInternal};
  return ffi::Error(kCodes[failure.kind], failure.message);
}

}  // namespace

GRASP_EXPORT XLA_FFI_Error* grasp_handler(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(grasp_handler, from_xla,
                              ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs<Attributes>());

// `native.py` declares the same. A list of these ends with one that has no name.
struct HostArray {
  const char* name;
  Type type;
  void* data;
  size_t size;
};

GRASP_EXPORT int grasp_call(const char* operation, const HostArray* settings, const HostArray* inputs,
                            const HostArray* outputs, char* message, size_t room) {
  auto read = [](const HostArray* each) {
    std::vector<Argument> found;
    for (; each->name; ++each) found.push_back({each->name, each->type, each->data, each->size});
    return found;
  };
  const Failure failure = guarded([&] {
    std::vector<Argument> parts[] = {read(settings), read(inputs), read(outputs)};
    grasp::perform(operation, {Arguments(parts[0]), Arguments(parts[1]), Arguments(parts[2])});
  });
  std::strncpy(message, failure.message, room);
  return failure.kind;
}

GRASP_EXPORT const char* const grasp_source_digest = GRASP_TEXT(GRASP_SOURCE_DIGEST);
GRASP_EXPORT const char* const grasp_instructions = grasp::Expression::kInstructionNames;
GRASP_EXPORT const int grasp_registers = grasp::Expression::kRegisters;
