// Keeps to one tensor the dense gradient of a table. Autograd alone holds up to three: that of the loss, that
// of an embedding that is tied to it, and the .grad of earlier batches.
//
// These functions are for the backward pass of an op whose first two arguments are its input and the table.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/util/FunctionRef.h>

namespace sampled::ops {

/// Whether the pass with this incoming gradient is eager, and will be neither differentiated nor repeated.
bool is_last_eager_pass(const at::Tensor& incoming);

/// Whether anything but the table's .grad would get its gradient: autograd.grad, a hook,
/// DistributedDataParallel, or the op that made the table.
bool is_table_watched();

/// Calls add(the table's .grad), if it has a dense one and is not watched. Returns whether it did.
bool add_to_table_grad(c10::function_ref<void(const at::Tensor&)> add);

/// Has the embeddings that the input came from add their rows to `gradient`, and the last of them pass it on.
/// Without a gradient they add to the table's .grad. Returns what is left for the op to pass on.
at::Tensor pass_through_lookups(at::Tensor gradient);

}  // namespace sampled::ops
