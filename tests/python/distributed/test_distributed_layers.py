"""The sharded layers, against the one-process layers on all ranks' batches end to end."""

import itertools
import math
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from processes import run
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_sampled as ts
from torch_sampled.distributed import ShardedNCELoss, ShardedNegativeSamplingLoss, ShardedSampledSoftmaxLoss

SHARDED = {
    ts.SampledSoftmaxLoss: ShardedSampledSoftmaxLoss,
    ts.NCELoss: ShardedNCELoss,
    ts.NegativeSamplingLoss: ShardedNegativeSamplingLoss,
}
V, D, N = 23, 7, 13
COUNTS = torch.arange(1.0, V + 1).square()
# The sizes of the slices, and of the batches.
LAYOUTS = {"1": ([23], [13]), "2": ([16, 7], [4, 9]), "3": ([1, 14, 8], [8, 0, 5])}
layouts = pytest.mark.parametrize(("slices", "batches"), LAYOUTS.values(), ids=LAYOUTS)


def pair(kind, slices, counts=COUNTS, dtype=torch.float64, num_samples=6, process_group=None, **options):
    """A one-process layer with random parameters, and this rank's slice of it."""
    rank = dist.get_rank(process_group)
    whole = kind(D, ts.UnigramSampler(counts), num_samples, dtype=dtype, **options)
    part = SHARDED[kind](
        D, counts.split(slices)[rank], num_samples, dtype=dtype, process_group=process_group, **options
    )
    with torch.no_grad():
        for param, own in zip(whole.parameters(), part.parameters(), strict=True):
            own.copy_(param.normal_().split(slices)[rank])
    return whole, part


def batch(dtype=torch.float64):
    input, target = torch.randn(N, D, dtype=dtype), torch.randint(V, (N,))
    input[2], target[2] = math.nan, -100
    return input, target


def draw(whole, target, groups=1, unique=False):
    return ts.functional.sample_unigram(
        target,
        *ts.functional.alias_table(whole.sampler.state_dict()["counts"]),
        6,
        groups=groups,
        unique=unique,
        stream=0,
    )


def assert_same_step(whole, part, batches, input, target, candidates, rank, **tolerance):
    def own(tensor):
        return tensor.split(batches)[rank]

    whole.zero_grad()
    part.zero_grad()
    input, own_input = input.clone().requires_grad_(), own(input).clone().requires_grad_()
    expected = whole(input, target, candidates)
    loss = part(own_input, own(target), candidates and candidates._replace(target_log_q=own(candidates.target_log_q)))
    upstream = torch.rand_like(expected) + 0.5
    expected.backward(upstream)
    if whole.reduction == "none":
        expected, upstream = own(expected), own(upstream)
    loss.backward(upstream)
    assert_close(loss, expected, **tolerance)
    assert_close(own_input.grad, own(input.grad), **tolerance)
    for param, held in zip(whole.parameters(), part.parameters(), strict=True):
        if part.training:
            assert held.grad.is_sparse == whole.sparse
        gradient = torch.zeros_like(held) if held.grad is None else held.grad.to_dense()
        assert_close(gradient, param.grad.to_dense()[part.classes.start : part.classes.stop], **tolerance)


def same_candidates(rank, slices, batches):
    variants = [
        {"sparse": True},
        {"sparse": False, "reduction": "sum", "bias": False},
        {"sparse": True, "reduction": "none", "cosine": True, "temperature": 0.3},
    ]
    for kind, options in itertools.product(SHARDED, variants):
        if kind is ts.NegativeSamplingLoss:
            options = options | {"pos_weight": 1.5}
        whole, part = pair(kind, slices, **options)
        input, target = batch()
        for groups, unique in [(1, True), (4, False), (N, False)]:
            candidates = draw(whole, target, groups, unique)
            candidates.samples[0, :2] = torch.tensor([target[0], -1])
            assert_same_step(whole, part, batches, input, target, candidates, rank, rtol=1e-10, atol=1e-10)
        assert_same_step(whole.eval(), part.eval(), batches, input, target, None, rank, rtol=1e-10, atol=1e-10)


@layouts
def test_loss_and_gradients_equal_the_one_process_layers(slices, batches):
    run(len(slices), same_candidates, slices, batches)


def own_draws(rank, slices, batches):
    for kind in SHARDED:
        whole, part = pair(kind, slices, group_size=4, reduction="none")
        input, target = batch()
        with mock.patch.object(part.sampler, "draw", wraps=part.sampler.draw) as spy:
            losses = part(input.split(batches)[rank], target.split(batches)[rank])
        drawn, parts = part.sampler.draw(*spy.call_args.args), [None] * len(slices)
        dist.all_gather_object(parts, drawn.where(drawn < 0, drawn + part.classes.start))
        samples = torch.cat(parts, 1)
        assert (samples >= 0).sum(1).tolist() == [6] * math.ceil(N / 4)
        log_q = [whole.sampler.log_prob(ids.clamp(min=0)) + math.log(6) for ids in (samples, target)]
        assert_close(losses, whole(input, target, ts.Candidates(samples, *log_q)).split(batches)[rank])


def test_its_own_draw_is_corrected_by_k_times_the_whole_q():
    run(3, own_draws, *LAYOUTS["3"])


def hard_batches(rank, slices, batches):
    for kind in SHARDED:
        whole, part = pair(kind, slices, sparse=True, dtype=torch.float32)
        input, target = batch(torch.float32)
        candidates = draw(whole, target, 2)
        assert_same_step(whole, part, batches, input * 1e4, target, candidates, rank, rtol=1e-4, atol=1e-3)
        empty = candidates._replace(samples=torch.full_like(candidates.samples, -1))
        assert_same_step(whole, part, batches, input, target, empty, rank)
        assert_same_step(whole, part, batches, input, torch.full_like(target, -100), candidates, rank)

        # Sparse gradients name the same classes, so a lazy optimizer steps the same rows.
        assert_same_step(whole, part, batches, input, target.int(), candidates, rank)
        touched = [c for c in whole.weight.grad.coalesce().indices()[0].tolist() if c in part.classes]
        assert (part.weight.grad.coalesce().indices()[0] + part.classes.start).tolist() == touched

        for mode in (True, False):
            loss = part.train(mode)(torch.empty(0, D), torch.empty(0, dtype=torch.long))
            loss.backward()
            assert loss == 0

        whole, part = pair(kind, slices, sparse=True, dtype=torch.bfloat16)
        assert_same_step(whole, part, batches, input.bfloat16(), target, candidates, rank)

        whole, part = pair(kind, slices, sparse=True, ignore_index=0, reduction="none")
        input, target = torch.randn(N, D, dtype=torch.float64), torch.arange(N)
        candidates.samples[:, 0] = 0
        assert_same_step(whole, part, batches, input, target, candidates, rank)

        # Leading dimensions stay, and a rank whose input needs no gradient does not hold up the others.
        input = torch.ones(2, rank + 1, D, dtype=torch.float64, requires_grad=rank == 0)
        losses = part(input, torch.ones(2, rank + 1, dtype=torch.long))
        losses.sum().backward()
        assert losses.shape == (2, rank + 1)
        assert rank > 0 or input.grad.abs().min() > 0


def test_huge_logits_empty_batches_half_tables_and_ignored_targets():
    run(3, hard_batches, *LAYOUTS["3"])


def top_classes(rank, slices, batches):
    for kind, k in itertools.product(SHARDED, [0, 1, 10, V]):
        whole, part = pair(kind, slices, counts=torch.ones(V))
        input = torch.randn(N, D, dtype=torch.float64)
        log_probs, classes = part.topk(input.split(batches)[rank], k)
        expected = whole.log_prob(input).split(batches)[rank].topk(k)
        assert_close(log_probs, expected.values)
        assert_close(classes, expected.indices)
    part = ShardedSampledSoftmaxLoss(D, torch.ones(slices[rank]), bias=False)
    assert part.topk(torch.zeros(2, 1, D), 20)[1].tolist() == [[list(range(20))]] * 2


@layouts
def test_topk_is_exact_and_gives_ties_to_the_lower_class(slices, batches):
    run(len(slices), top_classes, slices, batches)


def massless_slice(rank, slices, batches):
    counts = COUNTS.clone()
    counts[:1] = counts[5] = 0
    for kind in SHARDED:
        whole, part = pair(kind, slices, counts=counts, sparse=True)
        input, target = batch()
        target = target.masked_fill(target >= 0, 9)
        part(input.split(batches)[rank], target.split(batches)[rank]).backward()
        assert rank > 0 or part.weight.grad._nnz() == 0
        assert_same_step(whole.eval(), part.eval(), batches, input, target, None, rank)
        assert_close(part.topk(input[:2], V), whole.topk(input[:2], V))

        input, target = input[:1], torch.tensor([5 if rank == 2 else 9])
        corrected = kind is not ts.NegativeSamplingLoss
        assert part.train(not corrected)(input, target).isfinite()
        with pytest.raises(ValueError, match=r"class 5 has probability 0.*smoothing"):
            part.train(corrected)(input, target)

    with pytest.raises(ValueError, match=r"count of 0.*bias=False.*smoothing"):
        ShardedNCELoss(D, [1, rank], bias=False)(torch.randn(1, D), torch.tensor([0]))


def test_classes_and_whole_slices_may_have_no_count():
    run(3, massless_slice, *LAYOUTS["3"])


def in_a_subgroup(rank):
    group = dist.new_group([1, 2])
    if rank > 0:
        slices, batches = LAYOUTS["2"]
        whole, part = pair(ts.SampledSoftmaxLoss, slices, sparse=True, process_group=group)
        input, target = batch()
        assert_same_step(whole, part, batches, input, target, draw(whole, target), rank - 1)
        assert part(input, target).isfinite()
    else:
        with pytest.raises(ValueError, match="must include this process"):
            ShardedNCELoss(D, [1], process_group=group)


def test_a_process_group_may_be_some_of_the_ranks():
    run(3, in_a_subgroup)


def start(rank, slices):
    for kind, sharded in SHARDED.items():
        part = sharded(D, COUNTS.split(slices)[rank], 9, power=0.5, smoothing=2.0)
        whole = kind(D, ts.UnigramSampler(COUNTS, 0.5, 2.0), 9)
        assert_close(part.bias, whole.bias.split(slices)[rank])
        assert part.state_dict().keys() == whole.state_dict().keys()
    torch.manual_seed(0)
    return ShardedNCELoss(D, [1, 2, 3]).weight.detach()


def test_starts_as_the_one_process_layer_with_different_rows_on_each_rank():
    first, second = run(2, start, LAYOUTS["2"][0])
    assert (first != second).all()


def drawn_counts(rank, slices, groups, num_samples):
    """How often each group drew each class, read off the gradient: row i's input is the unit vector i."""
    part = ShardedNegativeSamplingLoss(
        groups, COUNTS.flip(0).split(slices)[rank], num_samples, pos_weight=0, bias=False, sparse=False, reduction="sum"
    )
    torch.nn.init.zeros_(part.weight)
    torch.manual_seed(rank)  # The ranks need not have one seed.
    input = torch.eye(groups).chunk(len(slices))[rank]
    draws = []
    for _ in range(20):
        part.zero_grad()
        part(input, torch.zeros(len(input), dtype=torch.long)).backward()
        draws.append((2 * part.weight.grad.T).round().long())
    return torch.cat(draws)


def test_a_group_draws_k_classes_of_q_split_by_one_multinomial():
    from scipy import stats
    from statistics_of_draws import assert_follows

    slices, num_samples = [4, 6, 13], 8
    parts = run(3, drawn_counts, slices, 600, num_samples)
    counts, q = torch.cat(parts, 1), COUNTS.flip(0).double() ** 0.75
    assert (counts.sum(1) == num_samples).all()
    assert_follows(torch.arange(V).repeat_interleave(counts.sum(0)), q)
    for part, mass in zip(parts, q.split(slices), strict=True):
        assert_follows(part.sum(1), stats.binom.pmf(range(num_samples + 1), num_samples, float(mass.sum() / q.sum())))


TRUTH = torch.tensor([0.55, 0.05, 0.3, 0.1])


def converge(rank):
    target = torch.arange(4).repeat_interleave((TRUTH * 2000).round().long()).split([1500, 500])[rank]
    results = []
    for sharded in SHARDED.values():
        part = sharded(1, [[1], [8, 2, 5]][rank], 2, power=1.0, group_size=1)
        optimizer = ts.optim.LazyAdam(part.parameters(), lr=0.4, betas=(0.5, 0.9))
        biases = []
        for _ in range(70):
            optimizer.zero_grad()
            part(torch.zeros(len(target), 1), target).backward()
            optimizer.step()
            optimizer.param_groups[0]["lr"] *= 0.97
            biases.append(part.bias.detach().clone())
        part.bias.data = torch.stack(biases[30:]).mean(0)  # The mean of the last steps has less of the draws' noise.
        log_probs, classes = part.topk(torch.zeros(1), 4)
        results.append(log_probs.exp()[classes.argsort()])
    return torch.stack(results)


@pytest.mark.slow
def test_converges_to_the_true_distribution_with_its_own_draws():
    for learned in run(2, converge):
        assert_close(learned, TRUTH.expand(3, 4), rtol=0, atol=0.01)


def bad_calls(rank):
    def refused(match):
        return pytest.raises(ValueError, match=match)

    def on_one(bad, good):
        return bad if rank == 1 else good

    for counts, match in [([], "rank 1: counts"), ([1, -1], "rank 1: .*counts"), ([math.nan], "rank 1: .*counts")]:
        with refused(match):
            ShardedNCELoss(D, on_one(counts, [1]))
    with refused("0 on all ranks"):
        ShardedNCELoss(D, [0, 0])
    with refused("in_features=7.*in_features=8"):
        ShardedNCELoss(D + rank, [1])

    part = ShardedSampledSoftmaxLoss(D, [1, 2, 3], 4)
    input, target = torch.randn(2, D), torch.tensor([0, 5])
    for arguments, match in [
        ((input, torch.tensor([0, 6])), r"rank 1: target: .* 6, .*\[0, 6\)"),
        ((input, torch.tensor([-1, 0])), "rank 1: target: .* -1"),
        ((input, target.float()), "rank 1: target: .* int64 or int32"),
        ((input, target[:, None]), "rank 1: the shape of target"),
        ((input[:, 1:], target), "rank 1: the shape of input"),
        ((input.double(), target), "rank 1: input .*float64"),
        ((input.tolist(), target), "rank 1: .*list"),
    ]:
        with refused(match):
            part(*on_one(arguments, (input, target)))
    with refused(r"rank 1: samples: .* 6"):
        part(input, target, ts.Candidates(torch.tensor([5 + rank]), torch.zeros(1), torch.zeros(2)))
    with refused("same call.*checksum"):
        part(input, target, ts.Candidates(torch.tensor([rank]), torch.zeros(1), torch.zeros(2)))
    with refused("k must be from 0 to the number of classes, 6"):
        part.topk(input, 7)
    with refused(r"same call.*train\(\).*topk"):
        part.topk(input, 1) if rank == 1 else part(input, target)
    with refused("gradients on.*gradients off"), torch.set_grad_enabled(rank == 0):
        part(input, target)
    with refused(r"train\(\).*eval\(\)"):
        part.train(rank == 0)(input, target)
    assert part.train()(input, target).isfinite()
    with refused("DistributedDataParallel would mix"):
        DistributedDataParallel(part)(input, target)


def test_a_bad_call_on_one_rank_is_an_error_on_all_and_they_can_go_on():
    run(2, bad_calls)
