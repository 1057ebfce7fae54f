"""Checkpoints of sharded layers, and training that goes on after a rank is lost."""

import copy
import itertools
import os
import runpy
import signal
import sys
import time
from contextlib import redirect_stdout
from datetime import timedelta
from io import StringIO
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from processes import outcomes, run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_sampled as ts
from torch_sampled.distributed import ShardedSampledSoftmaxLoss, load_checkpoint, save_checkpoint

# Looking for the file saves the seconds that importing it takes.
pytestmark = pytest.mark.skipif(
    not (Path(dist.__file__).parent / "checkpoint" / "protocol.py").exists(), reason="torch lacks CheckpointableTensor"
)

V, D = 11, 3
COUNTS = torch.arange(1.0, V + 1)
OPTIMIZERS = {
    "adam": lambda params: ts.optim.LazyAdam(params, lr=0.1),
    "adagrad": lambda params: ts.optim.LazyAdagrad(params, lr=0.1),
    "rowwise": lambda params: ts.optim.LazyAdagrad(params, lr=0.1, rowwise=True),
    "adamw": torch.optim.AdamW,
}


def build(slices, optimizer="adam", counts=COUNTS, **options):
    """A model and its optimizers. Without ``slices`` its head is the one-process layer."""
    if slices is None:
        head = ts.SampledSoftmaxLoss(D, ts.UnigramSampler(counts), 4, sparse=True, **options)
    else:
        head = ShardedSampledSoftmaxLoss(D, counts.split(slices)[dist.get_rank()], 4, **options)
    model = nn.ModuleDict({"trunk": nn.Linear(D, D), "head": head})
    return model, OPTIMIZERS[optimizer](head.parameters()), torch.optim.AdamW(model.trunk.parameters())


def step(model, *optimizers, trunk=None, before_backward=lambda: None):
    input, target = torch.randn(dist.get_world_size(), 6, D), torch.randint(V, (dist.get_world_size(), 6))
    model.zero_grad()
    loss = model.head((trunk or model.trunk)(input[dist.get_rank()]), target[dist.get_rank()])
    before_backward()
    loss.backward()
    for optimizer in optimizers:
        optimizer.step()


def everything(model, *optimizers):
    """A copy of all state. The names of what is divided among ranks start with "head"."""
    state = dict(model.state_dict())
    for name, param in model.named_parameters():
        for optimizer in optimizers:
            state |= {f"{name}/{key}": torch.as_tensor(value) for key, value in optimizer.state.get(param, {}).items()}
    state["lr"] = torch.tensor([optimizer.param_groups[0]["lr"] for optimizer in optimizers])
    return {name: value.detach().clone() for name, value in state.items()}


def joined(states):
    return {
        name: torch.cat([state[name] for state in states]) if name.startswith("head") and value.dim() else value
        for name, value in states[0].items()
    }


def assert_equal(actual, expected):
    assert_close(actual, expected, rtol=0, atol=0)


CASES = [(name, torch.float32) for name in ("adam", "adagrad", "rowwise")] + [("adam", torch.bfloat16)]


def train_and_save(rank, folder, slices):
    ts.distributed._slice._CHUNK_ELEMENTS = 2 * D
    for index, (name, dtype) in enumerate(CASES):
        model, *optimizers = build(slices, name, dtype=dtype)
        trunk = DistributedDataParallel(model.trunk)
        for _ in range(2):
            step(model, *optimizers, trunk=trunk)
        optimizers[0].param_groups[0]["lr"] = 0.05
        save_checkpoint(folder / str(index), model, *optimizers, extra={"step": 2, "rank": rank})
        yield everything(model, *optimizers)


def load_and_train(rank, folder, slices, ranks_before):
    for index, (name, dtype) in enumerate(CASES):
        model, *optimizers = build(slices, name, counts=torch.ones(V), dtype=dtype)
        extra = load_checkpoint(folder / str(index), model, *optimizers)
        assert extra == {"step": 2, "rank": rank if rank < ranks_before else 0}
        yield everything(model, *optimizers)
        step(model, *optimizers)
        assert optimizers[0].state[model.head.weight]["step"] == 3

        # The sampler has followed the loaded counts.
        model.head.reset_parameters()
        start = ts.UnigramSampler(COUNTS).log_prob(torch.arange(V)).split(slices or V)[rank]
        assert_close(model.head.bias[:, 0], start.to(dtype))


def listed(rank, function, *arguments):
    return list(function(rank, *arguments))


@pytest.mark.parametrize(
    ("before", "after"), [([7, 4], [1, 8, 2]), ([3, 3, 5], [9, 2]), ([7, 4], None), (None, [5, 6])]
)
def test_loads_at_another_number_of_ranks_and_into_the_one_process_layer(tmp_path, before, after):
    saved = run(len(before or [V]), listed, train_and_save, tmp_path, before)
    loaded = run(len(after or [V]), listed, load_and_train, tmp_path, after, len(saved))
    for case in range(len(CASES)):
        assert_equal(joined([states[case] for states in loaded]), joined([states[case] for states in saved]))


def load_fixture(rank, path, extras):
    model, *optimizers = build([2, 5, 4], counts=torch.ones(V))
    assert load_checkpoint(path, model, *optimizers) == {"step": extras[rank]}
    return everything(model, *optimizers)


@pytest.mark.parametrize(
    ("folder", "extras"), [("sharded_checkpoint", [1, 1, 1]), ("sharded_checkpoint_0.4", [1, 2, 1])]
)
def test_loads_the_checkpoint_of_a_release(root, folder, extras):
    """Two ranks wrote it, after one step in which every gradient was twice its parameter. Never write it anew."""
    state = joined(run(3, load_fixture, root / "tests" / "data" / folder, extras))
    assert_equal(state["head.sampler.counts"], COUNTS.double())
    for name, lr, decay in [
        ("head.embedding.weight", 0.1, 0),
        ("head.bias_embedding.weight", 0.1, 0),
        ("trunk.weight", 1e-3, 0.01),
    ]:
        before = torch.arange(1.0, state[name].numel() + 1).view_as(state[name])
        assert_close(state[name], before * (1 - lr * decay) - lr)
        assert_close(state[f"{name}/exp_avg"], 0.1 * 2 * before)
        assert_close(state[f"{name}/exp_avg_sq"], 0.001 * (2 * before) ** 2, rtol=1e-4, atol=0)
        assert state[f"{name}/step"] == 1


def plain_checkpoints(rank, folder):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    ways = [
        (lambda _, optimizer: optimizer.state_dict(), lambda _, optimizer, state: optimizer.load_state_dict(state)),
        (get_optimizer_state_dict, set_optimizer_state_dict),
    ]
    for index, (name, (get, put)) in enumerate(itertools.product(OPTIMIZERS, ways)):
        saved, loaded = (build(slices, name, sparse=name != "adamw")[:2] for slices in ([7, 4], [2, 9]))
        for model, optimizer in (saved, saved, loaded):
            step(model, optimizer)
        dcp.save({"model": saved[0], "optimizer": get(*saved)}, checkpoint_id=folder / str(index))
        state = {"model": loaded[0], "optimizer": get(*loaded)}
        dcp.load(state, checkpoint_id=folder / str(index))
        put(*loaded, state["optimizer"])
        yield everything(*saved), everything(*loaded)


def test_the_layer_and_its_optimizer_work_with_torch_distributed_checkpoint_alone(tmp_path):
    for by_rank in zip(*run(2, listed, plain_checkpoints, tmp_path), strict=True):
        saved, loaded = zip(*by_rank, strict=True)
        assert_equal(joined(loaded), joined(saved))


def extra_of_one_rank(rank, path):
    model = build([7, 4])[0]
    save_checkpoint(path, model, extra="step" if rank == 0 else None)
    return load_checkpoint(path, model)


def test_a_rank_without_an_extra_gets_the_first_ranks(tmp_path):
    assert run(2, extra_of_one_rank, tmp_path) == ["step", "step"]


def saved_by_each_rank(rank, folder):
    head = ShardedSampledSoftmaxLoss(D, [1, 2 + rank])
    torch.save(head.state_dict(), folder / str(rank))
    dist.barrier()
    other = ShardedSampledSoftmaxLoss(D, [1, 1])
    with pytest.raises(ValueError, match=f"slice from class {2 - 2 * rank}"):
        other.load_state_dict(torch.load(folder / str(1 - rank)))
    other.load_state_dict(torch.load(folder / str(rank)))
    assert_equal(copy.deepcopy(other).state_dict(), head.state_dict())


def test_load_state_dict_takes_only_the_ranks_own_slice(tmp_path):
    run(2, saved_by_each_rank, tmp_path)


def bad_checkpoints(rank, folder):
    model, *optimizers = build([7, 4])
    save_checkpoint(folder / "new", model, *optimizers)
    step(model, *optimizers)
    load_checkpoint(folder / "new", model, *optimizers)
    assert not optimizers[0].state
    step(model, *optimizers)
    path = folder / "good"
    save_checkpoint(path, model, *optimizers)
    with pytest.raises(FileExistsError, match="new path"):
        save_checkpoint(path, model)
    with pytest.raises(ValueError, match="not in the model"):
        save_checkpoint(folder / "other", model.head, *optimizers)
    with pytest.raises(FileNotFoundError, match="no complete checkpoint"):
        load_checkpoint(folder, model)

    model, *optimizers = build([7, 4])
    for arguments, error, match in [
        (build([7, 5], counts=torch.ones(12)), RuntimeError, "Size mismatch"),
        (build([7, 4], bias=False), ValueError, "bias_embedding"),
        ((model, *reversed(optimizers)), ValueError, "optimizer 0 has the parameters"),
        ((model, *optimizers, optimizers[0]), RuntimeError, "optimizers.2"),
        (build([7, 4], "adagrad"), ValueError, "optimizer 0 is a LazyAdagrad.*LazyAdam"),
    ]:
        before = copy.deepcopy(everything(*arguments))
        with pytest.raises(error, match=match):
            load_checkpoint(path, *arguments)
        assert_equal(everything(*arguments), before)

    dist.barrier()
    if rank == 0:
        os.truncate(path / "__1_0.distcp", 100)
    dist.barrier()
    with pytest.raises(RuntimeError, match="load_checkpoint"):
        load_checkpoint(path, model, *optimizers)


def test_refuses_to_overwrite_and_to_load_what_does_not_fit(tmp_path):
    run(2, bad_checkpoints, tmp_path)


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def job(rank, folder, slices, fault=None):
    """Six steps with a checkpoint after every second, from the last checkpoint if there is one."""
    model, *optimizers = build(slices)
    trunk, first = DistributedDataParallel(model.trunk), 0
    torch.manual_seed(rank)
    if complete := sorted(folder.glob("*/.metadata")):
        first, rng = load_checkpoint(complete[-1].parent, model, *optimizers)
        torch.set_rng_state(rng)
    for done in range(first + 1, 7):
        failing = rank == 1 and done == 4
        step(model, *optimizers, trunk=trunk, before_backward=die if failing and fault == "step" else lambda: None)
        if failing and fault == "save":
            os.fsync = die
        if done % 2 == 0:
            save_checkpoint(folder / str(done), model, *optimizers, extra=(done, torch.get_rng_state()))
    return first, everything(model, *optimizers)


@pytest.mark.parametrize("fault", ["step", "save"])
@pytest.mark.slow
def test_a_killed_rank_ends_the_others_and_training_resumes(tmp_path, fault):
    slices = [3, 3, 5]
    ends = outcomes(3, job, tmp_path / "broken", slices, fault)
    assert [code for code, _ in ends] == [1, -signal.SIGKILL, 1]
    assert all("gloo" in ends[rank][1] for rank in (0, 2))

    firsts, resumed = zip(*run(3, job, tmp_path / "broken", slices), strict=True)
    _, unbroken = zip(*run(3, job, tmp_path / "unbroken", slices), strict=True)
    assert firsts == (2, 2, 2)
    # DistributedDataParallel lays out its buckets anew after its first step, which changes the order of sums.
    assert_close(joined(resumed), joined(unbroken))


def stall(rank, flag):
    group = dist.new_group()
    head = ShardedSampledSoftmaxLoss(D, [1, 2], process_group=group)
    if rank == 1:
        while not flag.exists():
            time.sleep(0.05)
        return
    group.set_timeout(timedelta(seconds=0.5))
    try:
        with pytest.raises(RuntimeError, match="Timed out"):
            head(torch.randn(1, D), torch.tensor([0]))
    finally:
        flag.touch()


def test_a_silent_rank_is_an_error_after_the_timeout(tmp_path):
    run(2, stall, tmp_path / "flag")


def example(rank, root, folder, steps):
    sys.argv = ["sharded.py", f"--steps={steps}", f"--checkpoints={folder}", f"--init-method=file://{folder}/{steps}"]
    with redirect_stdout(StringIO()) as output:
        runpy.run_path(str(root / "examples" / "sharded.py"), run_name="__main__")
    return output.getvalue().splitlines()


@pytest.mark.slow
def test_the_example_learns_and_resumes_at_another_number_of_ranks(root, tmp_path):
    def perplexities(lines):
        return [float(line.split()[-1]) for line in lines if "perplexity" in line]

    first = perplexities(run(2, example, root, tmp_path, 40, timeout=None)[0])
    second = perplexities(run(1, example, root, tmp_path, 41, timeout=None)[0])
    assert first[-1] < 0.8 * first[0]
    assert second[0] == pytest.approx(first[-1], abs=0.11)
