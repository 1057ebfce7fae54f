"""Counts what a loss asks of a GPU, forward and backward, on any machine and without allocating.

The ops run in plain ATen on meta tensors. A call counts unless it is a view or only allocates. Its bytes are those of
its arguments and results, but of a table only the rows that it gathers or scatters. The peak leaves out the inputs and
their gradients, and any workspace inside a call.
"""

import argparse
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_sampled as ts

IN_ATEN = torch.DispatchKey.CompositeExplicitAutograd


def tensors_in(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


class Counter(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.calls = self.moved = self.multiply_adds = 0
        self.known = {id(tensor.untyped_storage()): -1 for tensor in inputs}
        self.history: list[tuple[int, int]] = []  # An allocation's number, and the bytes that it takes or frees.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op.namespace == "sampled" or op.has_kernel_for_dispatch_key("CompositeImplicitAutograd"):
            with self:
                key = IN_ATEN if op.namespace == "sampled" else torch.DispatchKey.CompositeImplicitAutograd
                return op._op_dk(key, *args, **kwargs)
        name = op.overloadpacket.__name__
        result = kwargs["out"] if name == "bmm" and "out" in kwargs else op(*args, **kwargs)
        self.allocate(tensors_in(result))
        if not op.is_view and "empty" not in name and name != "_unsafe_view":
            self.calls += 1
            read = [] if name.startswith("new_") else tensors_in(args)
            sizes = [min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in (*read, *tensors_in(result))]
            self.moved += {"index_select": 2 * sizes[-1], "index_add_": 3 * sizes[-2:][0]}.get(name, sum(sizes))
        if name in ("mm", "bmm", "addmm", "addmm_"):
            self.multiply_adds += result.numel() * tensors_in(args)[-1].size(-2)
        return result

    def allocate(self, tensors: list[Tensor]) -> None:
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if id(storage) not in self.known:
                self.known[id(storage)] = len(self.history)
                self.history.append((len(self.history), storage.nbytes()))
                weakref.finalize(storage, self.free, id(storage), storage.nbytes())

    def free(self, key: int, size: int) -> None:
        self.history.append((self.known.pop(key), -size))

    def peak(self, without: tuple[Tensor, ...]) -> int:
        left_out = {self.known[id(tensor.untyped_storage())] for tensor in without}
        return int(torch.tensor([size for number, size in self.history if number not in left_out]).cumsum(0).max())


def count(loss: Callable[[], Tensor], leaves: list[Tensor]) -> tuple[int, int, int, int]:
    """The calls, the multiply-adds, the bytes moved and the peak."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        # Like a GPU, the meta device is to multiply half types into float32.
        if not torch.ops.aten.bmm.dtype_out.has_kernel_for_dispatch_key(torch.DispatchKey.Meta):
            library.impl("bmm.dtype_out", lambda left, right, dtype, out: out, "Meta")
        with Counter(leaves) as counter:
            gradients = torch.autograd.grad(loss(), leaves)
    return counter.calls, counter.multiply_adds, counter.moved, counter.peak(gradients)


def count_all(
    rows: int, features: int, classes: int, samples: int, groups: int, slots: int, dtype: torch.dtype
) -> dict[str, tuple[int, int, int, int]]:
    with torch.device("meta"):
        input, weight = (torch.empty(size, features, dtype=dtype, requires_grad=True) for size in (rows, classes))
        target, drawn = torch.empty(rows, dtype=torch.int64), torch.empty(groups, samples, dtype=torch.int64)
        log_q = torch.empty(groups, samples, dtype=torch.float64)
        members = ts.functional.linear_cross_entropy_state(weight)[2][0]
        blocks, corrections = torch.empty(rows * slots, dtype=torch.int32), torch.empty(2 * rows * slots)
    # The router needs values, so this is the loss on a given draw.
    routed = input, weight, None, False, target[:, None], -100, dtype, None, 0, [1], None, None, 1, False
    losses = {
        "`LinearCrossEntropyLoss`": lambda: torch.ops.sampled._routed_loss(
            *routed, members, blocks, corrections, torch.tensor(slots), False
        )[0],
        "sampled softmax": lambda: ts.functional.sampled_softmax_loss(
            input, weight, None, target, drawn, log_q, remove_hits=True
        ),
        "`full_cross_entropy`": lambda: ts.functional.full_cross_entropy(input, weight, None, target),
        "`Linear` + `cross_entropy`": lambda: F.cross_entropy(F.linear(input, weight).float(), target),
    }
    return {name: count(loss, [input, weight]) for name, loss in losses.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    sizes = {"rows": 16_384, "features": 4096, "classes": 128_256, "samples": 16_032, "groups": 16, "slots": 17}
    for name, size in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=size, help="how many")
    parser.add_argument(
        "--dtype", choices=["bfloat16", "float32"], default="bfloat16", help="of the input and the table"
    )
    arguments = vars(parser.parse_args())
    print("| loss | calls | multiply-adds, 10^12 | GB moved | peak, MiB |\n|---|--:|--:|--:|--:|")
    for name, (calls, products, moved, peak) in count_all(
        **arguments | {"dtype": getattr(torch, arguments["dtype"])}
    ).items():
        print(f"| {name} | {calls} | {products / 1e12:.1f} | {moved / 1e9:.0f} | {peak / 2**20:,.0f} |")


if __name__ == "__main__":
    main()
