"""Every loss against its formula."""

import math

import pytest
import torch
import torch.nn.functional as F
from reference import (
    IGNORE,
    LOSSES,
    SAMPLED,
    assert_matches_formula,
    formula,
    make_problem,
    ours,
    pair_mask,
    random_problem,
    value_and_gradients,
)

from torch_sampled import functional as sampled
from torch_sampled.optim import LazyAdagrad

every_loss = pytest.mark.parametrize("name", LOSSES)
every_sampled_loss = pytest.mark.parametrize("name", SAMPLED)
# With 48 rows, 48 groups stream their dot products and 2 groups multiply.
both_paths = pytest.mark.parametrize("groups", [48, 2])


@every_loss
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients_equal_the_formula(name, dtype, device):
    for seed in range(40):
        assert_matches_formula(name, random_problem(seed, dtype).to(device))


@every_loss
def test_gradcheck(name, device):
    for seed in range(6):
        p = random_problem(seed, torch.float64, small=True).but(sparse=False).to(device)
        leaves = {key: value.requires_grad_() for key, value in p.leaves(name).items()}

        def loss(*values, p=p, keys=tuple(leaves)):
            return ours(name, p.but(**dict(zip(keys, values, strict=True))))

        assert torch.autograd.gradcheck(loss, tuple(leaves.values()), nondet_tol=0 if device.type == "cpu" else 1e-12)


@every_loss
@pytest.mark.parametrize(
    "shape", [(2100, 24, 900, 1, 40), (20, 8, 3000, 1, 2500), (40, 1025, 40, 2, 9), (9, 1, 5, 9, 3)]
)
def test_sizes_past_the_tiles(name, shape, device):
    assert_matches_formula(name, make_problem(*shape).to(device))


@every_sampled_loss
@both_paths
@pytest.mark.parametrize("classes", [2, 17, 200])
def test_repeated_samples_each_count_with_their_own_log_q(name, groups, classes, device):
    p = make_problem(48, 20, classes, groups, 70, sparse=True, exclude=torch.arange(48)[:, None] % 2 * 2 - 1)
    p.samples[:, 0], p.samples[:, 3::5] = 0, -1
    assert_matches_formula(name, p.to(device))


@pytest.mark.fused
@every_loss
@pytest.mark.parametrize("shape", [(700, 96, 5000, 1, 600), (700, 96, 5000, 10, 200), (700, 96, 5000, 700, 40)])
def test_thread_count_does_not_change_the_bits(name, shape, set_threads):
    p = make_problem(*shape, sparse=True)
    results = []
    for threads in (1, 2, 3):
        set_threads(threads)
        results.append(value_and_gradients(ours, name, p))
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


@every_loss
@both_paths
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("features", [7, 100])
def test_half_types_round_only_their_results(name, groups, dtype, features, device):
    p = make_problem(48, features, 90, groups, 20, dtype=dtype, reduction="sum", cosine=features == 7).to(device)
    results = value_and_gradients(ours, name, p)
    assert results["loss"].dtype == torch.float32
    assert results["weight"].dtype == results["input"].dtype == dtype
    assert_matches_formula(name, p, tolerance=torch.finfo(dtype).eps)


@every_sampled_loss
def test_sparse_gradients_list_exactly_the_classes_that_count(name, device):
    for seed in range(30):
        p = random_problem(seed, torch.float32).but(sparse=True).to(device)
        samples, mask = pair_mask(name, p)
        expected = torch.cat([samples[mask.any(1)], p.target[p.target != p.ignore_index]]).unique()
        gradients = value_and_gradients(ours, name, p, dense=False)
        for key in {"weight", "bias"} & gradients.keys():
            assert torch.equal(gradients[key].coalesce().indices()[0], expected)


@every_sampled_loss
@both_paths
def test_sparse_gradients_touch_nothing_of_the_tables_size(name, groups):
    # An expanded row stands for the largest table there can be. Anything of that size would need 2^31 elements.
    p = make_problem(48, 64, 100, groups, 5, sparse=True)
    last = 2**31 - 2
    small = p.but(weight=p.weight[:1].expand(100, -1), bias=p.bias[:1].expand(100))
    huge = p.but(weight=p.weight[:1].expand(last + 1, -1), bias=p.bias[:1].expand(last + 1))
    huge = huge.but(target=p.target + (last - 99), samples=p.samples + (last - 99))
    actual, expected = (value_and_gradients(ours, name, q, dense=False) for q in (huge, small))
    assert torch.equal(actual["weight"].coalesce().indices(), expected["weight"].coalesce().indices() + (last - 99))
    assert torch.equal(actual["weight"].coalesce().values(), expected["weight"].coalesce().values())


@pytest.mark.fused
@both_paths
def test_a_table_past_two_to_the_31_elements_trains(groups):
    p = make_problem(48, 512, 100, groups, 5, sparse=True)
    first = 2**22 + 7
    # Only the pages that are written take memory.
    huge = torch.empty(first + 100, 512)
    huge[first:] = p.weight
    for table, shift in [(p.weight, 0), (huge, first)]:
        moved = p.but(weight=table.requires_grad_(), bias=None, target=p.target + shift, samples=p.samples + shift)
        ours("nce_loss", moved).backward()
        LazyAdagrad([table], rowwise=True).step()
    assert torch.equal(huge[first:], p.weight)
    assert not torch.equal(p.weight, make_problem(48, 512, 100).weight)


@every_loss
@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_strides_do_not_change_the_result(name, groups, dtype, device):
    p = make_problem(48, 40, 30, groups, dtype=dtype).to(device)

    def spread(tensor):
        return torch.stack([tensor, tensor], -1)[..., 0]

    expected = value_and_gradients(ours, name, p)
    others = {key: spread(getattr(p, key)) for key in ("bias", "target", "samples", "sample_log_q", "target_log_q")}
    for weight in (p.weight.T.contiguous().T, spread(p.weight), F.pad(p.weight, (3, 2))[:, 3:-2]):
        strided = p.but(input=p.input.T.contiguous().T, weight=weight, **others)
        torch.testing.assert_close(value_and_gradients(ours, name, strided), expected)
    assert_matches_formula(name, p.to(dtype=torch.float32).but(input=p.input[:1].float().expand(48, -1)))


@every_loss
@both_paths
def test_huge_logits_keep_a_finite_loss_and_their_gradient(name, groups, device):
    p = make_problem(48, 4, 30, groups).to(device)
    p = p.but(bias=torch.where(torch.arange(30, device=device) % 2 == 0, 1e4, -1e4))
    assert_matches_formula(name, p, tolerance=2e-3)
    assert value_and_gradients(ours, name, p)["bias"].abs().max() > 1e-2


@every_loss
@both_paths
@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("options", [{}, {"cosine": True, "temperature": torch.tensor(0.5)}])
def test_non_finite_input_shows_only_if_its_row_counts(name, groups, poison, options, device):
    p = make_problem(48, 20, 30, groups, **options).to(device)
    poisoned = p.input.clone()
    poisoned[5, 2] = poison
    assert not ours(name, p.but(input=poisoned)).isfinite()

    p.target[5] = IGNORE
    log_q = p.target_log_q.clone()
    log_q[5] = poison
    actual = value_and_gradients(ours, name, p.but(input=poisoned, target_log_q=log_q))
    torch.testing.assert_close(actual, value_and_gradients(ours, name, p))


@every_loss
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("rows", "groups"), [(0, 1), (0, 0), (48, 2), (48, 48)])
def test_a_batch_without_targets_gives_zeros(name, sparse, rows, groups, device):
    p = make_problem(rows, groups=groups, sparse=sparse, target=torch.full((rows,), IGNORE)).to(device)
    results = value_and_gradients(ours, name, p, dense=False)
    assert results["weight"].is_sparse == results["bias"].is_sparse == sparse
    assert all(not result.to_dense().any() for result in results.values())


@every_sampled_loss
def test_an_ignored_row_leaves_the_others_their_samples(name):
    p = make_problem(3, groups=3, target=torch.tensor([3, IGNORE, 1]))
    kept = {key: getattr(p, key)[[0, 2]] for key in ("input", "target", "samples", "sample_log_q", "target_log_q")}
    torch.testing.assert_close(ours(name, p), ours(name, p.but(**kept)))


def test_remove_hits_drops_every_copy_of_the_target_in_its_own_row():
    def losses(samples, remove_hits):
        return sampled.sampled_softmax_loss(
            torch.zeros(2, 1),
            torch.zeros(6, 1),
            None,
            torch.tensor([2, 3]),
            torch.tensor(samples),
            remove_hits=remove_hits,
            reduction="none",
        ).exp()

    # All scores are equal, so exp(loss) counts the target and its negatives.
    torch.testing.assert_close(losses([2, 2, 5], False), torch.tensor([4.0, 4.0]))
    torch.testing.assert_close(losses([2, 2, 5], True), torch.tensor([2.0, 4.0]))
    torch.testing.assert_close(losses([[3, 1, 5], [2, 3, 5]], True), torch.tensor([4.0, 3.0]))


def test_the_ignored_class_is_still_a_negative():
    arguments = torch.zeros(1, 1), torch.zeros(3, 1), None, torch.tensor([1]), torch.tensor([0, 0])
    assert sampled.sampled_softmax_loss(*arguments, ignore_index=0).exp().item() == pytest.approx(3)


@both_paths
@pytest.mark.parametrize("size", [0, 4])
@pytest.mark.cpu
def test_a_row_without_samples(groups, size):
    p = make_problem(48, groups=groups, samples=size)
    p = p.but(samples=torch.full_like(p.samples, -1), sample_log_q=torch.full_like(p.sample_log_q, -math.inf))
    assert all(not result.any() for result in value_and_gradients(ours, "sampled_softmax_loss", p).values())
    with pytest.raises(RuntimeError, match="no sample"):
        ours("importance_sampled_loss", p)


@every_loss
@both_paths
def test_each_gradient_alone_and_twice_is_the_same(name, groups, device):
    p = make_problem(48, groups=groups).to(device)
    expected = value_and_gradients(formula, name, p)
    for key, value in p.leaves(name).items():
        leaf = value.detach().requires_grad_()
        loss = ours(name, p.but(**{key: leaf})) * -0.75
        for _ in range(2):
            torch.testing.assert_close(
                torch.autograd.grad(loss, leaf, retain_graph=True)[0], expected[key], rtol=1e-4, atol=1e-5
            )


@every_loss
@both_paths
def test_cosine_gives_a_vector_without_direction_no_gradient(name, groups, device):
    p = make_problem(48, groups=groups, dtype=torch.float64, cosine=True).to(device)
    p.input[2], p.input[3], p.weight[p.target[4]] = 0, 1e-14, 0
    expected = value_and_gradients(formula, name, p)
    assert expected["weight"][p.target[4]].norm() > 1e8
    expected["input"][2:4], expected["weight"][p.target[4]] = 0, 0
    torch.testing.assert_close(value_and_gradients(ours, name, p), expected)


@every_loss
@pytest.mark.parametrize("shape", [(2,), (1, 1, 2), (4, 1, 2)])
def test_exclusions_broadcast_over_rows(name, shape, device):
    p = make_problem()
    exclude = p.samples.flatten()[: math.prod(shape)].view(shape)
    p = p.but(input=p.input.view(4, 3, -1), target=p.target.view(4, 3), target_log_q=None, exclude=exclude).to(device)
    expected = value_and_gradients(formula, name, p.but(exclude=p.exclude.expand(4, 3, 2)))
    torch.testing.assert_close(value_and_gradients(ours, name, p), expected, check_dtype=False, atol=1e-5, rtol=1e-4)


@every_loss
def test_double_backward_is_a_clear_error(name):
    p = make_problem()
    (gradient,) = torch.autograd.grad(ours(name, p.but(input=p.input.requires_grad_())), p.input, create_graph=True)
    with pytest.raises(RuntimeError, match=f"{name}: double backward is not supported"):
        gradient.sum().backward()


@every_loss
def test_a_table_changed_before_backward_is_an_error(name):
    p = make_problem()
    loss = ours(name, p.but(input=p.input.requires_grad_()))
    p.weight.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.fused
@pytest.mark.parametrize("name", SAMPLED)
def test_a_draw_that_threads_take_in_tiles_gives_the_bits_of_a_whole_one(name, set_threads):
    p, results = make_problem(40, 500, 3000, 2, 1700), []
    for threads in (1, 2, 3):  # Three threads share each group's whole panel.
        set_threads(threads)
        scores = torch.ops.sampled.sampled_scores(p.input.requires_grad_(), p.weight, p.bias, p.samples)
        results.append([value_and_gradients(ours, name, p), scores, torch.autograd.grad(scores, p.input, scores)])
    torch.testing.assert_close(results[:2], results[1:], rtol=0, atol=0)
    assert_matches_formula(name, p)
