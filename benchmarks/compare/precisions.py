"""Times the workloads and a language model's head in three precisions, beside the fastest peer in each."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from heads import CLASSES, FEATURES, head_steps
from peers import peers
from workloads import DEVICE, WORKLOADS, Loss, Problem, our_loss, product_rate, race

PRECISIONS = {"float32": (torch.float32, False), "autocast": (torch.float32, True), "bfloat16": (torch.bfloat16, False)}
HEAD_ROWS = 2048
MOST_SECONDS = 10  # For a peer's step. A processor without the instructions multiplies bfloat16 very slowly.


def steps(name: str, dtype: torch.dtype, autocast: bool) -> tuple[dict[str, Callable[[], object]], ...]:
    """Ours, and the peers'."""
    if name == "head":
        forms = head_steps(HEAD_ROWS, dtype, autocast)
        return {f"head: {key}": forms.pop(key) for key in list(forms) if key.startswith("patch")}, forms
    problem = Problem(WORKLOADS[name], dtype)

    def step(loss: Loss) -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=autocast):
            value = loss(problem, next(problem.batches))
        value.backward()
        problem.clear()

    others = peers(per_row=WORKLOADS[name].groups == WORKLOADS[name].rows)
    return {name: partial(step, our_loss)}, {key: partial(step, loss) for key, loss in others.items()}


def print_races(names: list[str]) -> None:
    rates = {key: product_rate(torch.bfloat16 if autocast else dtype) for key, (dtype, autocast) in PRECISIONS.items()}
    print("GFLOP/s of a matrix product:", ", ".join(f"{rate / 1e9:.0f} ({key})" for key, rate in rates.items()), "\n")
    print("| forward + backward | precision | ours, ms | the peers, ms | speed-up |\n|---|---|--:|---|--:|")
    for name in names:
        flops = 6 * HEAD_ROWS * FEATURES * CLASSES if name == "head" else WORKLOADS[name].flops
        for precision, settings in PRECISIONS.items():
            ours, others = steps(name, *settings)
            others = others if flops / rates[precision] < MOST_SECONDS else {}
            for key, call in (ours | others).items():
                try:
                    call()
                except (RuntimeError, NotImplementedError) as error:
                    if key in ours:
                        raise
                    print(f"| {name} | {precision} | | {key} fails: {str(error).splitlines()[0]} | |")
                    del others[key]
            seconds = race(ours | others)
            ranked = sorted((seconds[key], key) for key in others)
            shown = [f"{value * 1e3:.1f} {key}" for value, key in ranked[: None if name == "head" else 1]]
            for key in ours:
                cells = ["; ".join(shown), f"{ranked[0][0] / seconds[key]:.2f}"] if ranked else ["too slow to run", ""]
                print(f"| {key} | {precision} | {seconds[key] * 1e3:.1f} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*WORKLOADS, "head"], help="of the workloads; all by default")
    print_races(parser.parse_args().names)


if __name__ == "__main__":
    main()
