"""Runs a function in real gloo processes on loopback."""

import multiprocessing
import os
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

# Ranks fork from one server, so that the seconds which these imports take are spent once.
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["pytest", "torch_sampled", "torch._dynamo", "torch.distributed.checkpoint.state_dict"])


def _main(function, arguments, rank, size, folder, timeout):
    os.environ.update(GLOO_SOCKET_IFNAME="lo", RANK=str(rank), WORLD_SIZE=str(size))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        if timeout is not None:
            dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=timeout), size, rank)
        result = function(rank, *arguments)
    except BaseException:
        (folder / f"{rank}.error").write_text(traceback.format_exc())
        os._exit(1)
    torch.save(result, folder / f"{rank}.result")
    if dist.is_initialized():
        dist.barrier()  # A rank that leaves early would break the connections that the others still use.
        dist.destroy_process_group()


def outcomes(size, function, *arguments, timeout=120):
    """Each rank's exit code, and the result of ``function(rank, *arguments)`` or its traceback.

    All ranks have one seed. ``timeout`` is the process group's; with None the function makes its own.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ranks = [
            _context.Process(target=_main, args=(function, arguments, rank, size, folder, timeout))
            for rank in range(size)
        ]
        try:
            for process in ranks:
                process.start()
            deadline = time.monotonic() + 300
            for process in ranks:
                process.join(max(deadline - time.monotonic(), 0))
            codes = [process.exitcode for process in ranks]
        finally:
            for process in ranks:
                if process.is_alive():
                    process.kill()

        def read(rank):
            result, error = folder / f"{rank}.result", folder / f"{rank}.error"
            if result.exists():
                return torch.load(result, weights_only=False)
            return error.read_text() if error.exists() else None

        return [(code, read(rank)) for rank, code in enumerate(codes)]


def run(size, function, *arguments, **options):
    """Each rank's result of ``function(rank, *arguments)``, which must succeed."""
    ends = outcomes(size, function, *arguments, **options)
    failures = [f"rank {rank} ended with {code}:\n{text}" for rank, (code, text) in enumerate(ends) if code != 0]
    assert not failures, "\n".join(failures)
    return [result for _, result in ends]


def _in_turn(rank, functions):
    for function in functions:
        torch.manual_seed(0)
        function(rank)


def run_all(size, *functions):
    """Runs each ``function(rank)`` in the same processes, which are slow to start."""
    run(size, _in_turn, functions)
