"""opcheck, torch.compile and torch.export."""

import copy

import pytest
import torch
from reference import LOSSES, arguments, make_problem, private_arguments
from torch.library import opcheck
from zoo import COUNTS, KINDS, LAYERS, TEXT, V, make_batch, make_layer, trained

import torch_sampled as ts

ops = torch.ops.sampled


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.unsimulated
def test_opcheck_of_the_losses(name, everything):
    p = make_problem(temperature=None)
    if everything:
        p = p.but(
            sparse=True, cosine=True, temperature=torch.tensor(0.5), exclude=p.target.roll(1)[:, None], reduction="none"
        )
        p = p.but(softcap=2.0, label_smoothing=0.1, z_loss=0.1, class_weight=p.bias.exp(), target_weight=p.target_log_q)
    p = p.but(**{key: value.requires_grad_() for key, value in p.leaves(name).items()})
    opcheck(getattr(ops, name).default, *arguments(name, p))


@pytest.mark.unsimulated
def test_opcheck_of_the_other_ops():
    p = make_problem()
    table = p.input, p.weight, p.bias
    opcheck(ops.topk.default, (*table, 3))
    opcheck(ops.target_rank.default, (*table, p.target))
    opcheck(ops.sample_diagnostics.default, (*table, p.samples, p.sample_log_q))
    opcheck(ops.importance_weights.default, (*table, p.samples, p.sample_log_q))
    leaves = [tensor.detach().requires_grad_() for tensor in table]
    opcheck(ops.sampled_scores.default, (*leaves, p.samples), {"cosine": True, "sparse": True})
    opcheck(ops.alias_table.default, (COUNTS,))
    opcheck(ops.sample_unigram.default, (TEXT, *ops.alias_table(COUNTS), 5), {"groups": 2})
    opcheck(ops.sample_log_uniform.default, (TEXT, V, 5), {"unique": True})
    opcheck(ops.sample_uniform.default, (TEXT, V, 5))


def test_the_meta_kernels_describe_the_real_ones():
    p = make_problem()
    (operands, rest), utils = private_arguments(p), ("test_schema", "test_faketensor")
    opcheck(ops._sampled_loss.default, (*operands, *rest), test_utils=utils)
    loss, *saved = ops._sampled_loss(*operands, *rest)
    for layout in (0, 2):
        opcheck(ops._sampled_backward.default, (*operands, *saved, loss, layout, [True] * 3), test_utils=utils)
    by_column = p.input.T.contiguous().T
    scaling = by_column, torch.tensor(2.0), p.target > 9, True, "op"
    opcheck(ops._scale_input.default, scaling, test_utils=utils)
    opcheck(ops._scale_input_backward.default, (*scaling, by_column), test_utils=utils)
    state = [torch.ones_like(p.weight) for _ in range(4)]
    opcheck(
        ops._update_rows.default, (*state[:3], None, state[3], 1, 0.1, 1e-8, 0.0, 0.9, 0.9, False), test_utils=utils
    )


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_compiled_and_eager_training_give_the_same_weights(name, sparse):
    eager = make_layer(name, sparse=sparse, group_size=1)
    twin = copy.deepcopy(eager)
    # Inductor takes long to start, and has little to do here, so one kind of layer tries it.
    compiled = torch.compile(
        twin, fullgraph=True, dynamic=True, backend="inductor" if name == "softmax" else "aot_eager"
    )
    optimizers = [ts.optim.LazyAdam(layer.parameters(), 0.1, weight_decay=0.1) for layer in (eager, twin)]
    for step, rows in enumerate((3, 4, 16)):
        input, target, _ = make_batch(rows)
        drawn = eager.sampler(target, 7, groups=2)
        drawn.samples[:, 2:] = -1
        for layer, optimizer in zip((eager, compiled), optimizers, strict=True):
            optimizer.zero_grad()
            with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
                layer(input, target, drawn).backward()
            optimizer.step()
    assert twin.weight.grad.is_sparse == sparse
    torch.testing.assert_close(twin.state_dict(), eager.state_dict())


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_a_layer_compiles_as_one_graph_with_its_draw(name):
    layer = make_layer(name, sparse=True, temperature=0.5)
    layer.sampler.eval()  # Both must draw from one q.
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    for rows in (17, 30):
        input, target, context = make_batch(rows)
        results = []
        for module in (layer, compiled):
            torch.manual_seed(rows)
            loss = module(input, target, context=context)
            results.append((loss, torch.autograd.grad(loss, layer.weight)[0].to_dense()))
        torch.testing.assert_close(*results)


@pytest.mark.slow
def test_compiled_draws_are_fresh_within_a_graph_and_between_calls():
    sampler = ts.UnigramSampler(COUNTS)
    draw_twice = torch.compile(lambda t: (sampler(t, 50).samples, sampler(t, 50).samples), fullgraph=True, dynamic=True)
    draws = torch.cat([*draw_twice(TEXT), *draw_twice(TEXT)])
    assert len(draws.unique(dim=0)) == 4


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_rows_grow_inside_one_graph(reduction, sparse):
    layer = ts.ImportanceSampledLoss(6, ts.UniformSampler(V), 2, min_ess=5, reduction=reduction, sparse=sparse)
    input, target, _ = make_batch()
    results = []
    with torch._inductor.config.patch(fallback_random=True):
        for module in (layer, torch.compile(layer, fullgraph=True, backend="inductor" if sparse else "aot_eager")):
            torch.manual_seed(1)
            loss = module(input, target)
            results.append((loss, layer.mean_samples, torch.autograd.grad(loss.sum(), layer.weight)[0].to_dense()))
    torch.testing.assert_close(*results)
    assert layer.mean_samples > 4


@pytest.mark.parametrize("name", KINDS)
def test_evaluation_compiles(name):
    layer = make_layer(name).eval()

    def evaluate(input, target):
        return layer(input, target), layer.topk(input, 2), layer.target_rank(input, target), layer.log_prob(input)

    compiled = torch.compile(evaluate, fullgraph=True, dynamic=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*make_batch()[:2]), evaluate(*make_batch()[:2]))


@pytest.mark.parametrize(("name", "training"), [(name, True) for name in LAYERS] + [(name, False) for name in KINDS])
def test_export_with_any_number_of_rows(name, training):
    layer = trained(name).train(training)
    input, target, context = make_batch(24)
    rows = {0: torch.export.Dim.DYNAMIC}
    shapes = {"input": rows, "target": rows, "context": rows}
    program = torch.export.export(layer, (input, target), {"context": context}, dynamic_shapes=shapes)
    input, target, context = make_batch(41)
    losses = []
    for module in (layer, program.module()):
        torch.manual_seed(1)
        losses.append(module(input, target, context=context))
    torch.testing.assert_close(*losses)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("training", [False, True])
def test_an_exported_layer_trains_after_its_decomposition(name, training):
    layer = make_layer(name, cosine=True, learn_temperature=True).train(training)
    input, target, _ = make_batch()
    module = torch.export.export(layer, (input, target)).run_decompositions().module()
    gradients = []
    for each in (layer, module):
        torch.manual_seed(1)
        leaves = {"input": input.clone().requires_grad_(), **dict(each.named_parameters())}
        found = torch.autograd.grad(each(leaves["input"], target), list(leaves.values()), allow_unused=True)
        gradients.append(dict(zip(leaves, found, strict=True)))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("name", "backend"), [("softmax", "inductor"), ("mixture", "aot_eager"), ("tiled", "aot_eager")]
)
@pytest.mark.parametrize("budget", [0.0, 0.5])
@pytest.mark.unsimulated
def test_a_recomputed_draw_is_that_of_the_forward_pass(name, backend, budget):
    if torch.__version__ < "2.12" and budget and name == "mixture":
        pytest.skip("this torch cannot weigh a graph that holds an assert, and says so")
    layer, (input, target, _) = make_layer(name), make_batch()
    layer.sampler.eval()
    with (
        torch._functorch.config.patch(activation_memory_budget=budget),
        torch._inductor.config.patch(fallback_random=True),
    ):
        gradients = []
        for module in (layer, torch.compile(layer, fullgraph=True, backend=backend)):
            torch.manual_seed(1)
            gradients.append(torch.autograd.grad(module(input, target), layer.weight))
    torch.testing.assert_close(*gradients)


@pytest.mark.skipif(not hasattr(torch.autograd.graph, "region_activation_memory_budget"), reason="needs a newer torch")
@pytest.mark.unsimulated
def test_the_same_holds_under_the_budget_of_a_region():
    layer, (input, target, _) = make_layer("softmax"), make_batch()

    def loss():
        with torch.autograd.graph.region_activation_memory_budget(0.0):
            return layer(input, target)

    gradients = []
    for each in (lambda: layer(input, target), torch.compile(loss, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(1)
        gradients.append(torch.autograd.grad(each(), layer.weight))
    torch.testing.assert_close(*gradients)


@pytest.mark.unsimulated
def test_a_layer_compiles_inside_a_checkpoint():
    layer, (input, target, _) = make_layer("log_uniform"), make_batch()

    def loss(input):
        return torch.utils.checkpoint.checkpoint(layer, input, target, use_reentrant=False)

    gradients = []
    for each in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(1)
        gradients.append(torch.autograd.grad(each(input), layer.weight))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    "make",
    [
        lambda layer, batch: torch.compile(layer, fullgraph=True, backend="aot_eager"),
        lambda layer, batch: torch.export.export(layer, batch).module(),
    ],
)
@pytest.mark.filterwarnings("ignore:The tensor attributes")
def test_a_graph_is_made_from_the_state_as_it_was_last_written(make):
    layer, batch = make_layer("negative").eval(), make_batch()[:2]
    expected = copy.deepcopy(layer)
    expected.sampler.counts = COUNTS.flip(0)
    layer.state_dict()["sampler.counts"].copy_(COUNTS.flip(0))
    torch.testing.assert_close(make(layer, batch)(*batch), expected(*batch))


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        pytest.param("negative", "inductor", marks=pytest.mark.unsimulated),
        ("tiled", "aot_eager"),
        ("ess_rule", "aot_eager"),
    ],
)
def test_a_graph_that_is_already_compiled_follows_a_write(name, backend):
    layer, batch = make_layer(name).train(name != "negative"), make_batch()[:2]
    compiled, expected = torch.compile(layer, fullgraph=True, backend=backend), copy.deepcopy(layer)
    compiled(*batch)
    for each in (layer, expected):
        next(each.sampler.buffers()).copy_(COUNTS.flip(0))
    losses = []
    for each in (compiled, expected):
        torch.manual_seed(1)
        losses.append(each(*batch))
    torch.testing.assert_close(*losses)


def test_an_exported_graph_needs_the_frequencies_that_it_cannot_learn():
    with pytest.raises(ValueError, match="never been updated"):
        torch.export.export(make_layer("learned_in_batch"), make_batch()[:2])
