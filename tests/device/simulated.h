// A second device for a machine that has only a CPU. Loading this library makes it torch's PrivateUse1.
//
// Its memory is the host's, and each op of ATen runs the CPU's kernel on those bytes. Like CUDA, it refuses
// tensors and generators of another device, multiplies half types into float32, and has autocast for
// products. It has no streams, no Inductor and none of CUDA's limits on sizes.
#pragma once

#include <string>
#include <vector>

namespace simulated {

/// Without float64 it refuses to make such a tensor, as Apple's MPS does.
void set_float64(bool available);

/// Has products of half types fail with "memory", "assert" or "unsupported". "" ends that.
void set_product_error(const std::string& kind);

/// What has happened since the last call for this `kind`:
/// - "wait": the ops for which a GPU's host would have to wait.
/// - "fault": those that would have ended in a device-side assert.
/// - "width": the contiguous dimension of each matrix in a half-type product that is not thin.
std::vector<std::string> take(const std::string& kind);

}  // namespace simulated
