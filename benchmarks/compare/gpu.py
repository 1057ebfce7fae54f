"""Times the workloads under bfloat16 autocast beside their forms in PyTorch. `make bench` runs it if there is a GPU."""

from functools import partial

import torch
from peers import peers
from workloads import DEVICE, WORKLOADS, Batch, Loss, Problem, our_loss, race


def step(problem: Problem, loss: Loss, batch: Batch | None = None) -> torch.Tensor:
    with torch.autocast(DEVICE.type, torch.bfloat16):
        value = loss(problem, batch or next(problem.batches))
    value.backward()
    problem.clear()
    return value.detach().float()


def main() -> None:
    name = torch.cuda.get_device_name(DEVICE) if DEVICE.type == "cuda" else DEVICE
    print(f"Forward + backward in bfloat16 on {name}, torch {torch.__version__}:\n")
    print("| workload | ours, ms | PyTorch, ms | its fastest form | speed-up |\n|---|--:|--:|---|--:|")
    for name, workload in WORKLOADS.items():
        problem = Problem(workload)
        forms = peers(per_row=workload.groups == workload.rows) | {"ours": our_loss}
        batch = next(problem.batches)
        for loss in forms.values():
            torch.testing.assert_close(step(problem, loss, batch), step(problem, our_loss, batch), rtol=0.03, atol=0)
        seconds = race({form: partial(step, problem, loss) for form, loss in forms.items()})
        ours = seconds.pop("ours")
        peer, form = min((value, form) for form, value in seconds.items())
        print(f"| {name} | {ours * 1e3:.2f} | {peer * 1e3:.2f} | {form} | {peer / ours:.2f} |")


if __name__ == "__main__":
    main()
