"""The ops behind linear_cross_entropy: the loss on a given draw, the draw, and the router that it follows."""

import math

import pytest
import torch
import torch.nn.functional as F
from other_kernels import kept_bytes
from routed_models import clustered, draw, routed_loss, settled
from statistics_of_draws import assert_follows
from torch.testing import assert_close

import torch_sampled as ts
from torch_sampled.functional import linear_cross_entropy, linear_cross_entropy_state

ops = torch.ops.sampled
OPTIONS = [
    {},
    {"reduction": "none", "softcap": 1.5},
    {"reduction": "sum", "label_smoothing": 0.2, "z_loss": 0.05},
    {"class_weight": True, "label_smoothing": 0.1, "temperature": 0.7, "softcap": 2.0, "z_loss": 0.01},
]


def by_formula(input, weight, bias, target, class_weight=None, temperature=1, softcap=None, z_loss=0, **options):
    scores = F.linear(input / temperature, weight, bias)
    scores = scores if softcap is None else softcap * (scores / softcap).tanh()
    counts = target >= 0
    penalty = z_loss * scores.logsumexp(-1).square() * counts
    total = counts.sum() if class_weight is None else class_weight[target[counts]].sum()
    penalty = {"none": penalty, "sum": penalty.sum(), "mean": penalty.sum() / total}[options.get("reduction", "mean")]
    return F.cross_entropy(scores, target, class_weight, **options) + penalty


def with_gradients(loss, leaves):
    weights = torch.linspace(0.5, 2, loss.numel(), dtype=loss.dtype, device=loss.device).view_as(loss)
    return loss, *torch.autograd.grad(loss, leaves, weights)


def problem(rows, features, classes, device="cpu", dtype=torch.float64):
    sizes = (rows, features), (classes, features), (classes,)
    leaves = [(torch.randn(size) / features**0.25).to(device, dtype).requires_grad_() for size in sizes]
    return leaves, torch.randint(classes, (rows,)).index_fill(0, torch.arange(1, rows, 5), -100).to(device)


def every_block(target, classes, size):
    ids = F.pad(torch.randperm(classes), (0, -classes % size), value=-1)
    blocks = len(ids) // size
    own = ids[:classes].argsort().to(target.device)[target.clamp(min=0)] // size
    drawn = (own[:, None] + torch.arange(blocks, device=own.device)) % blocks
    corrections = torch.zeros(len(target), 2, blocks, device=own.device)
    return ids.view(-1, size).to(own.device).int(), drawn.masked_fill(target[:, None] < 0, -1).int(), corrections


@pytest.mark.parametrize("keeps", [False, True])
@pytest.mark.parametrize("reduction", ["none", "mean"])
@pytest.mark.parametrize(
    ("rows", "features", "classes", "size"), [(1, 1, 33, 32), (300, 7, 100, 32), (20, 200, 520, 256)]
)
def test_every_block_gives_the_exact_loss(rows, features, classes, size, reduction, keeps, device):
    leaves, target = problem(rows, features, classes, device)
    drawn = every_block(target, classes, size)
    for options in ({}, {"softcap": 1.5, "label_smoothing": 0.2, "z_loss": 0.05}):
        actual = routed_loss(*leaves, target, *drawn, reduction=reduction, keeps=keeps, **options)
        expected = by_formula(*leaves, target, reduction=reduction, **options)
        assert_close(with_gradients(actual, leaves), with_gradients(expected, leaves), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_scores_that_do_not_fit_the_budget_give_the_same_gradients(dtype):
    """Two of the four parts are kept."""
    (input, weight, bias), target = problem(200, 70, 100, dtype=dtype)
    leaves, drawn = [input.float(), weight.T.contiguous().T, bias], every_block(target, 100, 32)
    expected = with_gradients(by_formula(*(leaf.double() for leaf in leaves), target, reduction="none"), leaves)
    with kept_bytes(64 << 10):
        actual = with_gradients(routed_loss(*leaves, target, *drawn, reduction="none", keeps=True), leaves)
    for found, wanted in zip(actual, expected, strict=True):
        assert (found - wanted).norm() < 8 * torch.finfo(dtype).eps * wanted.norm()


@pytest.mark.fused
@pytest.mark.parametrize("autocast", [False, True])
def test_a_batch_in_parts_gives_what_it_gives_whole(autocast):
    leaves, target = problem(500, 40, 1000, dtype=torch.float32)
    options = {"class_weight": torch.rand(1000), "label_smoothing": 0.1, "z_loss": 0.01, "num_samples": 200}

    def results():
        torch.manual_seed(1)
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            loss = linear_cross_entropy(*leaves, target, linear_cross_entropy_state(leaves[1]), **options)
        return with_gradients(loss, leaves)

    with kept_bytes(128 << 10):
        in_parts = results()
    assert_close(in_parts, results(), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_draw_gives_sampled_softmax_over_its_blocks(options, device):
    leaves, target = problem(40, 6, 2000, device)
    input, weight, bias = leaves
    weights = torch.rand(2000, dtype=torch.float64, device=device) if "class_weight" in options else None
    options, temperature = options | {"class_weight": weights}, options.get("temperature", 1)
    state = linear_cross_entropy_state(weight)
    torch.manual_seed(1)
    actual = linear_cross_entropy(*leaves, target, state, num_samples=7 * state[2].size(2) - 24, **options)

    torch.manual_seed(1)
    fresh, cap = linear_cross_entropy_state(weight), options.get("softcap")
    members, blocks, corrections = draw(input / temperature, weight, bias, target, fresh, 7, softcap=cap or 0)
    counts = target >= 0
    classes = members[blocks[counts].long()].long()
    absent = (classes < 0) | (blocks[counts] < 0)[..., None]
    everything = F.linear(input[counts] / temperature, weight, bias)
    everything = everything if cap is None else cap * (everything / cap).tanh()
    scores = everything.gather(1, classes.clamp(min=0).flatten(1)).view_as(classes)
    added = corrections[counts].double()[..., None].masked_fill(absent[:, None], -math.inf)
    for_gradient, log_z = (scores[:, None] + added).flatten(2).logsumexp(2).unbind(1)
    weights = torch.ones_like(bias) if weights is None else weights
    smoothing, own = options.get("label_smoothing", 0), weights[target[counts]]
    plain = for_gradient + (log_z - for_gradient).detach() - everything.gather(1, target[counts, None])[:, 0]
    spread = (weights[classes] * added[:, 1].exp() * (log_z[:, None, None] - scores)).sum((1, 2)) / 2000
    rows = (1 - smoothing) * own * plain + smoothing * spread + options.get("z_loss", 0) * log_z**2
    rows = rows.new_zeros(40).masked_scatter(counts, rows)
    expected = {"none": rows, "sum": rows.sum(), "mean": rows.sum() / own.sum()}[options.get("reduction", "mean")]
    assert_close(with_gradients(actual, leaves), with_gradients(expected, leaves))


@pytest.mark.parametrize("options", OPTIONS)
def test_it_is_exact_without_a_state_without_gradients_and_where_that_is_cheaper(options, device):
    leaves, target = problem(12, 5, 300, device)
    options = options | {"class_weight": leaves[2].detach().exp() if "class_weight" in options else None}
    expected, state = by_formula(*leaves, target, **options), linear_cross_entropy_state(leaves[1])
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(linear_cross_entropy(*leaves, target, state, num_samples=1, **options), expected)
    expected = with_gradients(expected, leaves)
    for given, size in ([], 1), (state, None), (state, 300):
        actual = linear_cross_entropy(*leaves, target, given, num_samples=size, **options)
        assert_close(with_gradients(actual, leaves), expected)


class OneRow:
    """Many copies of one row, whose model is far from what the router has been fitted to."""

    def __init__(self, slots, rows=30_000):
        self.input, self.weight, self.slots = torch.ones(rows, 1), torch.zeros(384, 1), slots
        self.state = linear_cross_entropy_state(self.weight)
        believed = torch.linspace(0, 4, 384)
        for _ in range(7):  # The next call is not one of upkeep.
            members = draw(self.input[:8], self.weight, believed, torch.arange(8), self.state, slots)[0]
        self.members, self.block = members, members.flatten().argsort() // 32
        self.bias = (believed + torch.randn(12)[self.block]).requires_grad_()
        self.p = self.bias.detach().softmax(0)

    def draw(self, target):
        return draw(self.input, self.weight, self.bias, target, self.state, self.slots)

    def error(self, target, drawn):
        """The largest mean gradient by a block's score, in standard errors. A row's variance is at most p."""
        loss = routed_loss(self.input, self.weight, self.bias, target, *drawn)
        by_block = torch.autograd.grad(loss, self.bias)[0][self.members].sum(1)
        return (by_block / (self.p[self.members].sum(1) / len(target)).sqrt()).abs().max()


@pytest.mark.parametrize("slots", [3, 4, 5])
@pytest.mark.cpu
def test_the_mean_gradient_is_zero_at_the_true_model(slots):
    row = OneRow(slots)
    target = row.p.multinomial(len(row.input), replacement=True)
    assert row.error(target, row.draw(target)) < 3.5


@pytest.mark.parametrize("draws", [2, 3, 4])
@pytest.mark.cpu
def test_a_systematic_draw_that_adds_the_targets_block_fails_that_test(draws):
    row = OneRow(draws + 1)
    target = row.p.multinomial(len(row.input), replacement=True)
    chance, own = torch.full((12,), draws / 12), row.block[target, None]
    drawn = torch.searchsorted(chance.cumsum(0), torch.rand(len(target), 1) + torch.arange(draws)).clamp(max=11)
    blocks = torch.cat([own, drawn.masked_fill(drawn == own, -1)], 1)
    corrections = -chance[blocks].log().masked_fill(blocks < 0, math.inf)
    assert row.error(target, (row.members, blocks.int(), corrections[:, None].repeat(1, 2, 1))) > 7


@pytest.mark.parametrize("slots", [3, 8])
@pytest.mark.cpu
def test_blocks_are_drawn_as_often_as_their_corrections_say(slots):
    row = OneRow(slots)
    target = torch.full((len(row.input),), 5)
    members, blocks, corrections = row.draw(target)
    others = (blocks >= 0) & (blocks != row.block[5])
    expected = torch.zeros(12).index_put_((blocks[others].long(),), corrections[:, 1][others].neg().exp())
    assert expected.count_nonzero() == 11
    assert (expected == 1).any() == (slots == 8)  # The likeliest blocks are taken for certain.
    assert_follows(blocks[others].long(), expected)

    # So the value estimates Z without bias, whatever the target.
    losses = routed_loss(row.input, row.weight, row.bias, target, members, blocks, corrections, reduction="none")
    ratios = losses.detach().exp() * row.p[5]
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / len(ratios) ** 0.5 < 0.02


def error_of_log_z(model, state):
    input, target = model.batch(256)
    arguments = input, model.weight, model.bias, target
    estimate = linear_cross_entropy(*arguments, state, num_samples=192, reduction="none")
    return (estimate - ts.functional.full_cross_entropy(*arguments, reduction="none")).square().mean().sqrt()


def test_the_draw_follows_each_row():
    # Each row wants one of 16 clusters, which is four of the 64 blocks.
    model = clustered()
    assert error_of_log_z(model, settled(model, num_samples=192)) < 0.05


def test_the_draw_follows_the_bias():
    model = clustered(sharpness=0.01)
    model.bias = torch.full((2048,), -12.0).index_fill(0, torch.randperm(2048)[:96], 0)
    assert error_of_log_z(model, settled(model, num_samples=192)) < 0.01


@pytest.mark.cpu
def test_the_router_follows_a_table_that_turns():
    model = clustered()
    state = settled(model, calls=40, num_samples=192)
    model.weight = model.weight.detach().neg().requires_grad_()  # The blocks stay right, but not their centres.
    assert error_of_log_z(model, state) > 0.6
    assert error_of_log_z(model, settled(model, state, calls=8, num_samples=192)) < 0.05


def test_the_blocks_follow_classes_that_move():
    model = clustered()
    state = settled(model, calls=14, num_samples=192)
    model.weight = model.weight.detach()[torch.randperm(2048)].requires_grad_()
    assert error_of_log_z(model, settled(model, state, calls=16, num_samples=192)) > 0.2
    assert error_of_log_z(model, settled(model, state, calls=16, num_samples=192)) < 0.05


@pytest.mark.cpu
def test_the_noise_is_what_the_targets_gradient_loses():
    model = clustered(sharpness=2.0, spread=1.0)
    state = settled(model, calls=30, num_samples=128)
    input, target = model.batch(8192)
    members, blocks, corrections = draw(input, model.weight, model.bias, target, state, 4)
    p = F.linear(input, model.weight.detach(), model.bias).softmax(1)
    scored = p[:, members].sum(2).gather(1, blocks.long().clamp(min=0)) * corrections[:, 0].exp()
    own = p.gather(1, target[:, None])[:, 0]
    lost = (own * corrections[:, 0, 0].exp() / scored.sum(1) - own).mean() / (1 - own).mean()
    assert lost > 0.05
    assert 0.6 < ops._routing_report(state)[1] / lost < 1.4


@pytest.mark.fused
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_number_of_threads_gives_the_same_bits(dtype, set_threads):
    def train(threads):
        set_threads(threads)
        torch.manual_seed(0)
        leaves, target = problem(300, 130, 5000, dtype=dtype)
        state = linear_cross_entropy_state(leaves[1])
        losses = [linear_cross_entropy(*leaves, target, state, num_samples=200, reduction="none") for _ in range(5)]
        return state, losses, with_gradients(losses[-1], leaves)

    expected = train(1)
    for threads in (2, 5):
        assert_close(train(threads), expected, rtol=0, atol=0)


def test_bfloat16_products_are_as_close_as_pytorchs(device):
    leaves, target = problem(150, 70, 100, device, torch.float32)
    expected = with_gradients(by_formula(*leaves, target), leaves)
    actual = routed_loss(*leaves, target, *every_block(target, 100, 32), product_type=torch.bfloat16, keeps=True)
    with torch.autocast(device.type, torch.bfloat16):
        theirs = F.cross_entropy(F.linear(*leaves).float(), target)
    for ours, peer, wanted in list(zip(*(with_gradients(x, leaves) for x in (actual, theirs)), expected, strict=True))[
        1:
    ]:
        assert (ours - wanted).norm() <= (peer - wanted).norm()


def test_a_bias_of_minus_infinity_hides_classes():
    model = clustered()
    hidden = torch.arange(2048) % 3 > 0
    model.bias = torch.zeros(2048).masked_fill(hidden, -math.inf)
    state = settled(model, num_samples=192)
    assert error_of_log_z(model, state).isfinite()
    input, target = model.batch(64)
    linear_cross_entropy(input, model.weight, model.bias, target, state, num_samples=192).backward()
    assert model.weight.grad.isfinite().all()
    assert not model.weight.grad[hidden].any()


def test_a_nan_in_an_ignored_row_reaches_nothing():
    leaves, target = problem(30, 4, 500)
    leaves[0].detach()[1] = math.nan
    state = linear_cross_entropy_state(leaves[1])
    results = with_gradients(linear_cross_entropy(*leaves, target, state, num_samples=96), leaves)
    assert all(tensor.isfinite().all() for tensor in (*results, *state))
    assert ops._routing_report(state)[0] < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": torch.rand(4, 200)}, "class ids.*Probabilities"),
        ({"target": torch.zeros(4, 200).long()}, "one class id for each row"),
        ({"target": torch.tensor([0, 1, 200, 2])}, "target holds 200"),
        ({"state": linear_cross_entropy_state(torch.empty(201, 3))}, "state was not made for"),
        ({"num_samples": 0}, "num_samples must be"),
        ({"temperature": 0.0}, "temperature must be"),
        ({"class_weight": torch.ones(3)}, "class_weight must have the shape"),
    ],
)
@pytest.mark.cpu
def test_bad_arguments_are_refused_and_leave_the_state_alone(change, message):
    weight = torch.randn(200, 3, requires_grad=True)
    state = linear_cross_entropy_state(weight)
    arguments = {"target": torch.arange(4), "state": state, "num_samples": 96} | change
    with pytest.raises((RuntimeError, ValueError, IndexError), match=f"linear_cross_entropy.*{message}"):
        linear_cross_entropy(torch.randn(4, 3), weight, None, **arguments)
    assert not any(tensor.any() for tensor in state)


@pytest.mark.fused
def test_a_damaged_state_is_refused_and_one_of_another_version_is_forgotten():
    model = clustered()
    state = settled(model, calls=7, num_samples=192)
    state[2][:, 0, :2] = 7
    with pytest.raises(RuntimeError, match="state is damaged"):
        error_of_log_z(model, state)
    state[0][0] += 1
    assert error_of_log_z(model, state) < 0.05
