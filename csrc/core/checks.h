// The errors that every layer of the library raises alike. A back end finds a bad value in its own way, and
// reports it here.
#pragma once

#include <c10/util/Exception.h>

#include <cstdint>
#include <string_view>

namespace sampled {

/// Refuses the argument `name` of an op or a module unless `holds`.
template <typename Expected, typename Value>
void require(std::string_view op, bool holds, std::string_view name, const Expected& expected,
             const Value& value) {
  TORCH_CHECK_VALUE(holds, op, ": ", name, " must be ", expected, ", but it is ", value, ".");
}

/// The most classes in a table, and the most rows, samples or targets in a call. A class and a position then
/// fit one 64-bit sort key, and a product of two sizes cannot overflow.
inline constexpr int64_t kMaxSize = (int64_t{1} << 31) - 1;

/// Refuses `count` x `each` items when that is past the limit, before anything of that size is allocated.
inline void check_size(const char* op, const char* what, int64_t count, int64_t each = 1) {
  TORCH_CHECK(count <= kMaxSize && each <= kMaxSize && count * each <= kMaxSize, op, ": ", what, " is ",
              count, each == 1 ? std::string() : " x " + std::to_string(each), ", but the limit is ",
              kMaxSize, ".");
}

/// An argument that holds classes, and the one other value that it may hold. By default there is none.
struct IdArgument {
  std::string_view name;
  int64_t exempt = 0;
  std::string_view exempt_name;

  static IdArgument target(int64_t ignore_index) { return {"target", ignore_index, "ignore_index"}; }
  static IdArgument padded(std::string_view name) { return {name, -1, "an empty slot"}; }

  [[noreturn]] void refuse(std::string_view op, int64_t id, int64_t num_classes) const {
    const bool alone = exempt_name.empty();
    TORCH_CHECK_INDEX(false, op, ": ", name, " holds ", id, ", which is ", alone ? "not" : "neither",
                      " a class in [0, ", num_classes, ")",
                      alone ? "" : c10::str(" nor ", exempt_name, " (", exempt, ")"), ".");
  }
};

/// What is wrong with a class or a row. A device that cannot tell which one says `anonymous`.
struct Fault {
  const char* subject;
  const char* anonymous;
  const char* problem;

  [[noreturn]] void refuse(std::string_view op, int64_t which) const {
    TORCH_CHECK(false, op, ": ", subject, " ", which, problem);
  }
};

inline constexpr Fault kUndrawableTarget{
    "target class", "a target",
    " has probability 0 under the sampler. Give it a count, or pass smoothing > 0."};
inline constexpr Fault kUndrawableSample{
    "sample_log_q is -inf for class", "sample_log_q is -inf for a class",
    ", but a class that was drawn has a probability. Mark an empty slot with -1."};
inline constexpr Fault kRowWithoutSamples{
    "row", "a row",
    " has no sample to estimate log Z from: every slot of its group in samples is empty or excluded."};

}  // namespace sampled
