"""What the functions do with a draw, with several labels and with padding, when they are told nothing more."""

import pytest
import torch
import torch.nn.functional as F
from reference import LOSSES, make_problem, ours

import torch_sampled as ts
from torch_sampled import functional as sampled

P = make_problem(12, 8, 30)
TABLE = P.input, P.weight, P.bias


@pytest.mark.parametrize(
    "draw",
    [
        lambda target: ts.TiledSampler(ts.LogUniformSampler(30))(target, 20),
        lambda target: ts.InBatchSampler(torch.ones(30))(target, 20, groups=2),
        lambda target: sampled.sample_uniform(target, 30, 20, unique=True),
        lambda target: sampled.sample_uniform(target, 30, 20),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_hits_leave_a_unique_draw_whether_it_comes_whole_or_in_parts(draw, compiled):
    def losses():
        drawn = draw(P.target)
        calls = [((drawn,), None), (drawn[:3], None), (drawn[:3], drawn.unique), (drawn[:3], not drawn.unique)]
        return [sampled.sampled_softmax_loss(*TABLE, P.target, *given, remove_hits=hits) for given, hits in calls]

    if compiled:
        sampler, draw = ts.TiledSampler(ts.UniformSampler(30)), lambda target: sampler(target, 20)
        losses = torch.compile(losses, fullgraph=True, backend="aot_eager")
    whole, in_parts, right, wrong = losses()
    assert whole == in_parts == right != wrong


def test_every_function_takes_a_draw_whole():
    drawn = sampled.sample_log_uniform(P.target, 30, 7, groups=2)
    for function, operands, parts in [
        (sampled.nce_loss, (*TABLE, P.target), 3),
        (sampled.importance_sampled_loss, (*TABLE, P.target), 2),
        (sampled.negative_sampling_loss, (*TABLE, P.target), 1),
        (sampled.sample_diagnostics, TABLE, 2),
        (sampled.importance_weights, TABLE, 2),
    ]:
        torch.testing.assert_close(function(*operands, drawn), function(*operands, *drawn[:parts]))
    with pytest.raises(ValueError, match="log Q must be left out beside a whole draw"):
        sampled.nce_loss(*TABLE, P.target, drawn, torch.tensor(2.0))
    with pytest.raises(ValueError, match="a whole draw, or come with log Q"):
        sampled.nce_loss(*TABLE, P.target, drawn.samples)


def test_every_class_as_a_sample_gives_the_cross_entropy():
    expected = F.cross_entropy(F.linear(*TABLE), P.target)
    torch.testing.assert_close(sampled.sampled_softmax_loss(*TABLE, P.target, torch.arange(30)), expected)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("width", [30, 10])
@pytest.mark.cpu
def test_one_hot_rows_are_refused(name, width):
    for target in (
        F.one_hot(P.target % width, width),
        F.one_hot(P.target % width, width).index_fill(1, P.target[0] % 9, 1),
    ):
        with pytest.raises(ValueError, match=f"{name}: target holds one-hot rows.*argmax"):
            ours(name, P.but(target=target, target_log_q=None))


def test_lists_that_only_look_like_one_hot_rows_pass():
    ours("full_cross_entropy", P.but(target=torch.tensor([1, 0, 0]).expand(12, 3), ignore_index=0))
    two = make_problem(12, 8, 2, target=torch.arange(2).expand(12, 2), target_weight=torch.rand(12, 2).softmax(1))
    expected = F.cross_entropy(F.linear(two.input, two.weight, two.bias), two.target_weight)
    torch.testing.assert_close(ours("full_cross_entropy", two), expected)


LABELS = torch.rand(12, 30, generator=torch.Generator().manual_seed(0)).argsort(1)[:, :3]


def without_the_other_labels():
    scores = F.linear(*TABLE)
    rest = scores.scatter(1, LABELS, -torch.inf).logsumexp(1, keepdim=True)
    return F.softplus(rest - scores.gather(1, LABELS)).mean()


def test_a_rows_labels_are_no_negatives_for_each_other():
    everything, expected = torch.arange(30), without_the_other_labels()
    torch.testing.assert_close(sampled.full_cross_entropy(*TABLE, LABELS, exclude=LABELS), expected)
    for options in ({"exclude": LABELS}, {"remove_hits": True}):
        torch.testing.assert_close(sampled.sampled_softmax_loss(*TABLE, LABELS, everything, **options), expected)


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.ImportanceSampledLoss])
@pytest.mark.parametrize("ignore_index", [-100, -7, 30])
def test_a_layer_takes_its_padded_targets_as_exclusions(kind, ignore_index):
    linear = torch.nn.Linear(8, 30)
    linear.load_state_dict({"weight": P.weight, "bias": P.bias})
    layer = kind.from_linear(linear, ts.TiledSampler(ts.UniformSampler(30)), ignore_index=ignore_index)
    padded = F.pad(LABELS, (0, 1), value=ignore_index)
    for training in (True, False):
        torch.testing.assert_close(layer.train(training)(P.input, padded, exclude=padded), without_the_other_labels())
    torch.testing.assert_close(layer.topk(P.input, 4, exclude=padded), layer.topk(P.input, 4, exclude=LABELS))
