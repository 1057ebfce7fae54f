"""The loss for two towers."""

import pytest
import torch
from programs import snippets

import torch_sampled as ts
from torch_sampled.functional import two_tower_loss

SAMPLERS = {
    "uniform": lambda counts: ts.UniformSampler(len(counts)),
    "in-batch": ts.InBatchSampler,
    "mixed": lambda counts: ts.MixtureSampler([ts.InBatchSampler(counts), ts.UniformSampler(len(counts))]),
}


@pytest.mark.parametrize("ignore_index", [-100, 0])
@pytest.mark.parametrize("name", SAMPLERS)
def test_two_towers_equal_the_formula_on_all_items(name, ignore_index):
    torch.manual_seed(0)
    tower = torch.nn.Sequential(torch.nn.Embedding(60, 5), torch.nn.Linear(5, 4)).double()
    users = torch.randn(12, 4, dtype=torch.float64, requires_grad=True)
    target, seen = torch.randint(1, 9, (12,)), torch.randint(-1, 60, (12, 9))
    target[3] = ignore_index
    drawn = SAMPLERS[name](torch.arange(60, 0, -1))(target, 16, groups=2, ignore_index=ignore_index)
    asked = []
    tower.register_forward_pre_hook(lambda _, ids: asked.append(ids[0].tolist()))
    loss = two_tower_loss(users, target, drawn, tower, ignore_index=ignore_index, temperature=0.5, exclude=seen)
    assert asked == [sorted({*target[target > 0].tolist(), *drawn.samples.flatten().tolist()} - {-1})]

    scores, losses = users @ tower(torch.arange(60)).T / 0.5, []
    for row in (target > 0).nonzero()[:, 0]:
        samples, log_q = drawn.samples[row // 6], drawn.sample_log_q[row // 6]
        counts = (samples >= 0) & torch.where(samples == target[row], not drawn.unique, ~torch.isin(samples, seen[row]))
        own = scores[row, target[row]] - drawn.target_log_q[row]
        losses.append(torch.cat([own[None], (scores[row, samples] - log_q)[counts]]).logsumexp(0) - own)
    expected, leaves = torch.stack(losses).mean(), [users, *tower.parameters()]
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(torch.autograd.grad(loss, leaves), torch.autograd.grad(expected, leaves))


def test_two_towers_with_mixed_negatives_learn_the_true_probabilities():
    torch.manual_seed(0)
    truth = 1 / torch.arange(1.0, 31) ** 1.5
    truth /= truth.sum()
    sampler, scores = SAMPLERS["mixed"](truth), torch.zeros(30, 1, requires_grad=True)
    optimizer = torch.optim.Adagrad([scores], lr=0.5)
    for target in truth.multinomial(400 * 256, replacement=True).split(256):
        optimizer.zero_grad()
        two_tower_loss(torch.ones(256, 1), target, sampler(target, 32, groups=16), scores.__getitem__).backward()
        optimizer.step()
    assert (scores[:, 0].softmax(0) - truth).abs().sum() < 0.06


def test_two_towers_take_a_batch_without_targets_and_name_bad_arguments():
    tower, users, target = torch.nn.Embedding(9, 4), torch.ones(2, 4), torch.tensor([-100, -100])
    drawn = ts.InBatchSampler(torch.ones(9))(target, 2)
    two_tower_loss(users, target, drawn, tower).backward()
    assert not tower.weight.grad.any()
    for arguments, message in [
        ((target, drawn.samples, tower), "what a sampler returns"),
        ((torch.tensor([1, -1]), drawn, tower), "ignore_index"),
        ((target.float(), drawn, tower), "int64"),
        ((target, drawn, lambda ids: tower.weight), "a vector for each id"),
    ]:
        with pytest.raises(ValueError, match=message):
            two_tower_loss(users, *arguments)


def test_an_item_without_a_count_is_named_with_a_way_out_that_works():
    tower, users, target = torch.nn.Embedding(50, 4), torch.ones(2, 4), torch.tensor([3, 37])
    counts = torch.ones(50).index_fill(0, target[1], 0)
    with pytest.raises(RuntimeError, match=r"two_tower_loss: item 37, a target, has probability 0.*counts \+ 1"):
        two_tower_loss(users, target, ts.InBatchSampler(counts)(target, 2), tower)
    assert two_tower_loss(users, target, ts.InBatchSampler(counts + 1)(target, 2), tower).isfinite()
    drawn = ts.Candidates(torch.tensor([[-1, 44]]), torch.full((1, 2), -torch.inf), torch.zeros(2))
    with pytest.raises(RuntimeError, match="item 44, a sample"):
        two_tower_loss(users, target, drawn, tower)


def test_a_compiled_step_with_several_int32_targets_equals_the_loss_on_the_whole_table():
    torch.manual_seed(0)
    tower, users = torch.nn.Embedding(50, 4), torch.randn(3, 4)
    target = torch.tensor([[3, 37], [8, -100], [3, 1]], dtype=torch.int32)
    drawn = ts.UniformSampler(50)(target, 8, multi_target=True)
    expected = ts.functional.sampled_softmax_loss(users, tower.weight, None, target, *drawn[:3])
    torch.testing.assert_close(
        torch.compile(two_tower_loss, backend="aot_eager")(users, target, drawn, tower), expected
    )


def test_the_docs_own_negatives_and_weights_give_a_weighted_cross_entropy():
    names = {}
    for snippet in snippets("docs/recommenders.md", "python"):
        exec(snippet, names)
        if "skipped" in snippet:
            break
    columns = torch.cat([names["items"][:, None], names["skipped"]], 1)
    scores = (names["item_tower"](columns.clamp(min=0)) @ names["users"][..., None])[..., 0]
    losses = -scores.masked_fill(columns < 0, -torch.inf).log_softmax(1)[:, 0]
    torch.testing.assert_close(names["loss"], (losses * names["weights"]).sum() / names["weights"].sum())
