// What linear_cross_entropy keeps between calls. All of it can be found again from the table and a batch.
#pragma once

#include <array>

#include "backends/aten/routed.h"
#include "backends/cpu/routed.h"
#include "core/budget.h"

namespace sampled::ops {

inline const BlockKernels& block_kernels(const Tensor& like) {
  return has_fused_kernels(like) ? cpu::block_kernels() : aten::block_kernels();
}

/// What a survey finds. A device keeps it as a tensor of float32, which the host reads only now and then.
enum Reading : std::uint8_t {
  kLadder = 0,                  ///< The noise at each rung's number of draws.
  kBulk = routing::kMostRungs,  ///< See routing::rows_for_young_table.
  kFingerprint,                 ///< Of the table, to tell whether it is being trained.
  kReadings,
};

/// The part of the state that stays on the host, so that no call waits for a device to know what to do. It is
/// stored as a tensor of float64, and starts as zeros.
struct Logbook {
  struct Call {
    double seed, generation, slots;
  };

  double version;
  double share;  ///< Of the classes, in the last call.
  double noise;
  double calls;
  double surveyed;  ///< The call of the last survey.
  double next_rebuild;
  double generation;                       ///< How many routers there have been.
  double rested;                           ///< Whether the noise has sent the loss to the exact one.
  double moves;                            ///< Whether the table has been seen to change.
  std::array<double, kReadings> readings;  ///< When they were last read.
  std::array<Call, routing::kRemembered> recent;
};

/// A small linear layer whose classes are the blocks.
struct Router {
  Tensor members;  ///< Of BlockDraw.
  Tensor places;   ///< [V], int32: each class's block.
  Tensor centres;  ///< [C, D], float32.
  Tensor offsets;  ///< [C]
};

/// A view of the list of tensors that a user holds.
class RoutingState {
 public:
  /// The tensors for a table, on its device. They take the values of `saved` if that is a state for its
  /// sizes.
  static std::vector<Tensor> make(const Tensor& weight, at::TensorList saved);

  /// Refuses a list that was not made for this table.
  static void check(at::TensorList tensors, const Tensor& weight);

  /// The share of the classes and the noise in the last call. Any list will do.
  static std::tuple<double, double> report(at::TensorList tensors);

  explicit RoutingState(at::TensorList tensors) : tensors_(tensors) {}

  c10::SymInt num_blocks() const { return tensors_[2].sym_size(1); }
  c10::SymInt block_size() const { return tensors_[2].sym_size(2); }

  /// An empty one, if the stored one is of another version or makes no sense.
  Logbook logbook() const;
  void store(const Logbook& logbook) const;

  const Tensor& readings() const { return tensors_[1]; }

  /// The last two routers are kept, for a forward pass that is recomputed after a later call.
  Router router(double generation) const;

 private:
  at::TensorList tensors_;
};

}  // namespace sampled::ops
