// A public sampling op draws one seed with at::randint and hands it to _draw, which is pure. Draws therefore
// follow torch.manual_seed, replay under checkpointing, and are never merged by torch.compile.
#include <ATen/ops/empty.h>
#include <ATen/ops/randint.h>
#include <c10/util/env.h>
#include <sampled/sampling.h>

#include "core/float64.h"
#include "core/tensor_checks.h"
#include "ops/sampling/drawing.h"
#include "ops/sampling/draws.h"

namespace sampled {
namespace {

using namespace ops::drawing;
using SymbolicDraw = ops::DrawCall<SymInt>;

Drawn draw(DistributionKind kind, const Tensor& target, const SymInt& num_classes,
           const OptionalTensor& table, const OptionalTensor& log_probs, const SymInt& num_samples,
           const SymInt& groups, bool unique, bool multi_target, int64_t ignore_index, int64_t stream,
           const std::optional<at::Generator>& generator) {
  const char* op = op_name(kind);
  TORCH_CHECK(num_classes >= 1, op, ": num_classes must be at least 1, but it is ", num_classes, ".");
  check_draw(op, target, target.device(), num_samples, groups);
  TORCH_CHECK(!multi_target || target.dim() >= 1, op, ": multi_target needs a target of shape [..., T].");
  const Tensor ids = at_home(target);
  const SymbolicDraw call{draw_seed(ids.device(), generator),
                          ids,
                          static_cast<int64_t>(kind),
                          num_classes,
                          table,
                          log_probs,
                          num_samples,
                          groups,
                          unique,
                          multi_target,
                          ignore_index,
                          stream};
  return std::apply([&](const auto&... results) { return Drawn{sent_to(target.device(), results)...}; },
                    unique ? ops::dispatch(ops::UniqueDrawCall<SymInt>{call}) : ops::dispatch(call));
}

Drawn draw_unigram(const Tensor& target, const Tensor& table, const Tensor& log_probs, SymInt num_samples,
                   SymInt groups, bool unique, bool multi_target, int64_t ignore_index, int64_t stream,
                   std::optional<at::Generator> generator) {
  ops::check_dense_on("sample_unigram", "log_probs", log_probs, table.device());
  ops::check_dense_on("sample_unigram", "target", at_home(target), table.device());
  TORCH_CHECK(
      table.dim() == 1 && table.scalar_type() == at::kLong && log_probs.scalar_type() == at::kDouble &&
          table.sym_sizes() == log_probs.sym_sizes(),
      "sample_unigram: table and log_probs must be the int64 [V] and float64 [V] of alias_table, but they ",
      "are ", table.scalar_type(), " ", table.sym_sizes(), " and ", log_probs.scalar_type(), " ",
      log_probs.sym_sizes(), ".");
  return draw(DistributionKind::kUnigram, target, table.sym_size(0), table, log_probs.detach(), num_samples,
              groups, unique, multi_target, ignore_index, stream, generator);
}

Drawn draw_from_tree(const Tensor& target, const Tensor& sums, SymInt num_samples, SymInt groups, bool unique,
                     bool multi_target, int64_t ignore_index, int64_t stream,
                     std::optional<at::Generator> generator) {
  ops::check_dense_on(op_name(DistributionKind::kTree), "target", target, sums.device());
  return draw(DistributionKind::kTree, target, sums.sym_numel() / 2, sums, std::nullopt, num_samples, groups,
              unique, multi_target, ignore_index, stream, generator);
}

template <DistributionKind kKind>
Drawn draw_by_formula(const Tensor& target, SymInt num_classes, SymInt num_samples, SymInt groups,
                      bool unique, bool multi_target, int64_t ignore_index, int64_t stream,
                      std::optional<at::Generator> generator) {
  return draw(kKind, target, num_classes, std::nullopt, std::nullopt, num_samples, groups, unique,
              multi_target, ignore_index, stream, generator);
}

std::tuple<Tensor, Tensor> alias_table_meta(const Tensor& counts, double /*power*/, double /*smoothing*/) {
  return {at::empty_symint(counts.sym_sizes(), counts.options().dtype(at::kLong)),
          at::empty_symint(counts.sym_sizes(), counts.options().dtype(at::kDouble))};
}

Tensor checked_target_meta(const Tensor& target, const Tensor& /*log_q*/, int64_t /*ignore_index*/,
                           std::string_view /*op*/) {
  return at::empty_symint(target.sym_sizes(), target.options());
}

/// A tensor has no other room for a note that leaves its values alone.
struct UniqueFlag : c10::BackendMeta {};

}  // namespace

int64_t default_stream() {
  static const int64_t rank = std::strtoll(c10::utils::get_env("RANK").value_or("0").c_str(), nullptr, 10);
  return rank;
}

Candidates ops::flagged(Candidates drawn) {
  c10::TensorImpl* samples = drawn.samples.unsafeGetTensorImpl();
  if (drawn.unique && drawn.samples.defined() && samples->get_backend_meta() == nullptr) {
    samples->set_backend_meta(c10::make_intrusive<UniqueFlag>());
  }
  return drawn;
}

bool ops::is_flagged_unique(const Tensor& samples) {
  return samples.defined() &&
         dynamic_cast<UniqueFlag*>(samples.unsafeGetTensorImpl()->get_backend_meta()) != nullptr;
}

Tensor ops::draw_seed(at::Device device, const std::optional<at::Generator>& generator) {
  constexpr int64_t kSeeds = int64_t{1} << 62;
  const at::TensorOptions options = at::TensorOptions(at::kLong).device(device);
  if (generator.has_value() && generator->defined()) {
    return at::randint(kSeeds, {1}, generator, options.device(generator->device())).to(device);
  }
  return at::randint(kSeeds, {1}, options);
}

std::tuple<Tensor, Tensor> alias_table(const Tensor& counts, double power, double smoothing) {
  ops::check_dense_on("alias_table", "counts", counts, counts.device());
  TORCH_CHECK(counts.dim() == 1 && counts.sym_numel() >= 1,
              "alias_table: counts must have the shape [V] with V >= 1, but its shape is ",
              counts.sym_sizes(), ".");
  TORCH_CHECK(!counts.is_complex(), "alias_table: counts must be real, but it is ", counts.scalar_type(),
              ".");
  TORCH_CHECK(std::isfinite(power), "alias_table: power must be finite, but it is ", power, ".");
  TORCH_CHECK(std::isfinite(smoothing) && smoothing >= 0,
              "alias_table: smoothing must be finite and at least 0, but it is ", smoothing, ".");
  static const auto handle = ops::find_op<decltype(alias_table_meta)>("sampled::_alias_table");
  return handle.call(at_home(counts.detach()), power, smoothing);
}

Candidates sample_unigram(const Tensor& target, const Tensor& table, const Tensor& log_probs,
                          int64_t num_samples, const SamplingOptions& options) {
  return with_options(draw_unigram, options, target, table, log_probs, num_samples);
}

Candidates sample_log_uniform(const Tensor& target, int64_t num_classes, int64_t num_samples,
                              const SamplingOptions& options) {
  return with_options(draw_by_formula<DistributionKind::kLogUniform>, options, target, num_classes,
                      num_samples);
}

Candidates sample_uniform(const Tensor& target, int64_t num_classes, int64_t num_samples,
                          const SamplingOptions& options) {
  return with_options(draw_by_formula<DistributionKind::kUniform>, options, target, num_classes, num_samples);
}

Candidates ops::sample_tree(const Tensor& target, const Tensor& sums, int64_t num_samples,
                            const SamplingOptions& options) {
  return with_options(draw_from_tree, options, target, sums, num_samples);
}

Tensor ops::sample_below(int64_t bound, const Tensor& like, int64_t stream,
                         const std::optional<at::Generator>& generator) {
  return std::get<0>(draw(DistributionKind::kUniform, like.new_empty({0}), bound, std::nullopt, std::nullopt,
                          like.sym_size(1), like.sym_size(0), false, false, 0, stream, generator));
}

Tensor ops::sample_unit_interval(const Tensor& like, int64_t stream, std::optional<at::Generator> generator) {
  const Tensor high = sample_below(1 << 26, like, stream, generator);
  return sample_below(1 << 26, like, stream, generator).add(high, 1 << 26).to(at::kDouble).mul(0x1p-52);
}

Tensor ops::checked_target(const Tensor& target, const Tensor& log_q, int64_t ignore_index, const char* op) {
  static const auto handle = find_op<decltype(checked_target_meta)>("sampled::_checked_target");
  return handle.call(target, log_q, ignore_index, op);
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  const std::vector seeded{at::Tag::nondeterministic_seeded};
  m.def("sample_unigram(Tensor target, Tensor table, Tensor log_probs, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_unigram, seeded);
  m.def("sample_log_uniform(Tensor target, SymInt num_classes, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_by_formula<DistributionKind::kLogUniform>, seeded);
  m.def("sample_uniform(Tensor target, SymInt num_classes, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_by_formula<DistributionKind::kUniform>, seeded);
  m.def("alias_table(Tensor counts, float power=0.75, float smoothing=0.0) -> (Tensor table, Tensor log_probs)", &alias_table);

  m.def("_has_float64(Device device) -> bool", &has_float64);
  m.def("_sample_tree(Tensor target, Tensor sums, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_from_tree, seeded);
  m.def("_sample_unit_interval(Tensor like, int stream, Generator? generator=None) -> Tensor", &ops::sample_unit_interval, seeded);
  m.def("_alias_table(Tensor counts, float power, float smoothing) -> (Tensor, Tensor)", {at::Tag::cudagraph_unsafe});
  m.def("_draw(Tensor seed, Tensor target, int distribution, SymInt num_classes, Tensor? table, Tensor? log_probs, SymInt num_samples, SymInt groups, bool unique, bool multi_target, int ignore_index, int stream) -> (Tensor, Tensor, Tensor)");
  m.def("_draw_unique(Tensor seed, Tensor target, int distribution, SymInt num_classes, Tensor? table, Tensor? log_probs, SymInt num_samples, SymInt groups, bool unique, bool multi_target, int ignore_index, int stream) -> (Tensor, Tensor, Tensor)", {at::Tag::cudagraph_unsafe});
  m.def("_checked_target(Tensor target, Tensor log_q, int ignore_index, str op) -> Tensor");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  m.impl("_alias_table", &alias_table_meta);
  ops::implement<SymbolicDraw, draw_meta<SymbolicDraw>>(m);
  ops::implement<ops::UniqueDrawCall<SymInt>, draw_meta<SymbolicDraw>>(m);
  m.impl("_checked_target", &checked_target_meta);
}

}  // namespace sampled
