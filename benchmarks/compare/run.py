"""Times torch-sampled beside its peers, and writes the tables of docs/speed.md and its plot. `make bench` runs it."""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from workloads import DEVICE, WORKLOADS

import torch_sampled as ts

HERE = Path(__file__).parent
DOCS = HERE.parents[1] / "docs"
MAIN = [name for name in WORKLOADS if name != "tiny"]
# Tells glibc to keep freed memory, which spares the peer its page faults.
TUNED_ALLOCATOR = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


def measure(names: list[str], environment: dict[str, str]) -> dict[str, Any]:
    command = [sys.executable, str(HERE / "measure.py"), *names]
    return json.loads(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


def measure_tensorflow(python: str) -> dict[str, float]:
    """It has one draw a batch only. Empty if TensorFlow is not installed."""
    if subprocess.run([python, "-c", "import importlib.util as u; exit(not u.find_spec('tensorflow'))"]).returncode:
        return {}
    seconds = {}
    for name in ("lm-100k", "lm-1b"):
        rows, features, classes, _, samples = map(str, WORKLOADS[name])
        command = [python, str(HERE / "tensorflow_peer.py"), rows, features, classes, samples]
        seconds[name] = float(subprocess.run(command, capture_output=True, check=True).stdout)
    return seconds


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.{1 if seconds >= 1e-3 else 2}f}"


def table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def ratio(result: dict[str, Any], part: int) -> float:
    return result["peer"][part] / result["ours"][part]


def training_tables(results: dict[str, Any], peak: float) -> list[str]:
    tables = []
    for part, title in enumerate(["Forward + backward", "With the Adam step"]):
        header = ["workload", "ours, ms", "PyTorch, ms", "its fastest form", "speed-up", "with the tuned allocator"]
        rows = []
        for name in WORKLOADS:
            plain, tuned = results["plain"][name], results["tuned"][name]
            row = [name, ms(plain["ours"][part]), ms(plain["peer"][part]), plain["peer_name"][part]]
            row += [f"**{ratio(plain, part):.2f}**", f"{ratio(tuned, part):.2f}"]
            if part == 0:
                row += [f"{WORKLOADS[name].flops / plain['ours'][0] / peak:.0%}"]
                row += [ms(results["tensorflow"][name]) if name in results["tensorflow"] else ""]
            rows.append(row)
        tables.append(
            table(title, header + (["our share of peak FLOP/s", "TensorFlow, ms"] if part == 0 else []), rows)
        )
    return tables


def bare_table(bare: dict[str, dict[str, float]], peak: float) -> str:
    rows = [
        [
            name,
            ms(s["ours"]),
            ms(s["bare"]),
            f"{s['ours'] / s['bare']:.2f}",
            f"{WORKLOADS[name].flops / s['bare'] / peak:.0%}",
        ]
        for name, s in bare.items()
    ]
    header = ["workload", "ours, ms", "bare, ms", "ours over bare", "their share of peak FLOP/s"]
    return table("Forward + backward, beside the bare operations", header, rows)


def variants_table(variants: dict[str, dict[str, float]]) -> str:
    names = [name for name in variants[MAIN[0]] if name not in ("softmax", "step")]
    rows = [
        [key, *(f"{seconds[name] / seconds['step' if 'step' in name else 'softmax']:.2f}" for name in names)]
        for key, seconds in variants.items()
    ]
    return table(
        "Time relative to sampled softmax in float32: forward + backward, or the step", ["workload", *names], rows
    )


def exact_table(exact: dict[str, Any]) -> str:
    seconds = exact["seconds"]
    rows = [
        [name, ms(seconds[name]), ms(seconds[f"peer {name}"]), f"**{seconds[f'peer {name}'] / seconds[name]:.2f}**"]
        + [f"{max(exact[key][name], 0):.0f}" for key in ("megabytes", "megabytes_1m")]
        for name in exact["megabytes"]
    ]
    rows += [["`F.linear_cross_entropy`, with gradients, no bias", "", ms(seconds["linear_cross_entropy"]), "", "", ""]]
    rows += [
        [
            "`AdaptiveLogSoftmaxWithLoss`, with gradients (another model)",
            "",
            ms(seconds["adaptive softmax"]),
            "",
            "",
            "",
        ]
    ]
    header = ["over all classes", "ours, ms", "PyTorch, ms", "speed-up", "our extra MB", "at V = 1,000,000, N = 256"]
    return table("The full softmax on lm-100k", header, rows)


def other_table(plain: dict[str, Any], bandwidth: float) -> str:
    draws, scaling, workload = plain["draws"], plain["scaling"], WORKLOADS["rec-1m"]
    gathered = workload.rows * (workload.samples + 1) * workload.features * 4

    def growth(large: str, small: str, part: int) -> str:
        return f"{scaling[large][part] / scaling[small][part]:.2f}"

    rows = [
        [
            "drawing rec-1m's samples with their log Q",
            f"{ms(draws['ours'])} ms, {draws['peer'] / draws['ours']:.1f} times `searchsorted`'s speed",
        ],
        ["building a sampler of ten million classes", f"{ms(draws['build'])} ms"],
        ["a step at V = 4,000,000 over one at V = 40,000", growth("many_classes", "few_classes", 0)],
        *(
            [
                f"ten times the rows{label}: time, memory",
                ", ".join(growth(f"many_{key}", f"few_{key}", i) for i in (0, 1)),
            ]
            for key, label in {
                "rows": "",
                "wide_rows": " at K = 8,192, so 640 MiB of scores",
                "routed_rows": " for the default loss at that K",
            }.items()
        ),
        [
            "rec-1m's gathered bytes a second, forward + backward, as a share of the bandwidth",
            f"{gathered / plain['rec-1m']['ours'][0] / bandwidth:.0%}",
        ],
    ]
    if "megabytes" in plain["rec-1m"]:
        rows += [
            [
                "peak extra memory of a step on rec-1m: ours, PyTorch's",
                "{:.0f} MB, {:.0f} MB".format(*plain["rec-1m"]["megabytes"]),
            ]
        ]
    for name in ("lm-100k", "lm-1b"):
        gains = [f"{scaling[name][f'{key} 1'] / scaling[name][f'{key} 2']:.2f}" for key in ("ours", "mm")]
        rows += [[f"speed-up from one thread to two on {name}: ours, `mm`'s", ", ".join(gains)]]
    return table("Draws, memory and scaling", ["what", "result"], rows)


def plot(results: dict[str, Any]) -> None:
    _, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    for part, (axes, title) in enumerate(zip(panels, ["forward + backward", "with the Adam step"], strict=True)):
        for shift, key, label in [(-0.2, "plain", "default allocator"), (0.2, "tuned", "tuned allocator")]:
            ratios = [ratio(results[key][name], part) for name in MAIN]
            axes.bar_label(axes.barh([i + shift for i in range(len(MAIN))], ratios, 0.4, label=label), fmt=" %.1f")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.margins(x=0.12)
        axes.set(title=title, xlabel="times the speed of the fastest hand-written PyTorch")
    panels[0].set_yticks(range(len(MAIN)), MAIN)
    panels[0].invert_yaxis()
    panels[0].legend()
    plt.savefig(DOCS / "images" / "speed.png", dpi=90)


def measure_machine(program: Path) -> dict[str, float]:
    """The best of many short runs, because a shared machine only ever slows a run down."""
    flags = ["--benchmark_filter=machine", "--benchmark_min_time=0.05", "--benchmark_repetitions=10"]
    output = subprocess.run([str(program), *flags, "--benchmark_format=json"], capture_output=True, check=True).stdout
    runs = [run for run in json.loads(output)["benchmarks"] if run["run_type"] == "iteration"]
    return {key: max(run.get(key, 0) for run in runs) for key in ("flops", "bytes_per_second")}


def publish(results: dict[str, Any]) -> None:
    peak, bandwidth = results["machine"]["flops"], results["machine"]["bytes_per_second"]
    plain = results["plain"]
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["an unnamed processor"]
    machine = (
        f"Measured on {processor[0]} ({DEVICE}), {torch.get_num_threads()} threads, {ts.instruction_set()}, torch "
        f"{torch.__version__}.\nIts peak is {peak / 1e9:.0f} GFLOP/s, and it reads {bandwidth / 1e9:.1f} GB/s.\n"
    )
    tables = [*training_tables(results, peak), bare_table(results["tuned"]["bare"], peak)]
    tables += [variants_table(plain["variants"]), exact_table(plain["exact"])]
    report = "\n".join([machine, *tables, other_table(plain, bandwidth)])
    print(report)
    before, _, after = (DOCS / "speed.md").read_text().split("<!-- make bench -->")
    (DOCS / "speed.md").write_text(f"{before}<!-- make bench -->\n{report}<!-- make bench -->{after}")
    plot(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path, help="the program sampled_benchmark, which measures the machine")
    parser.add_argument("--tensorflow", default=sys.executable, metavar="PYTHON", help="a Python that has TensorFlow")
    arguments = parser.parse_args()
    results = {
        "machine": measure_machine(arguments.suite),
        "plain": measure([*WORKLOADS, "variants", "exact", "draws", "scaling"], {}),
        "tuned": measure([*WORKLOADS, "bare"], TUNED_ALLOCATOR),
        "tensorflow": measure_tensorflow(arguments.tensorflow),
    }
    arguments.suite.with_name("comparison.json").write_text(json.dumps(results))
    publish(results)


if __name__ == "__main__":
    main()
