"""Stored checkpoints, which every release must load, and agreement with C++.

Running this file stores a new release's checkpoints. Old ones are never rewritten.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest
import torch
from other_kernels import BUILD
from zoo import LAYERS, V, make_batch, make_layer, seeded_loss, train, trained

import torch_sampled as ts

STORED = Path(__file__).parents[1] / "data" / "checkpoints"
RELEASES = ["0.1", "0.2", "0.3", "0.4"]
OPTIMIZERS = {"nce": ts.optim.LazyAdagrad, "negative": lambda p, lr: ts.optim.LazyAdagrad(p, lr, rowwise=True)}


class Exported(torch.nn.Module):
    """Between them, these layers call every kind of op that a graph can hold."""

    NAMES = ("softmax", "nce", "ess_rule", "tiled", "trigram", "in_batch_mixture", "adaptive")

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList(make_layer(name, cosine=name == "nce") for name in self.NAMES)

    def forward(self, input, target, context):
        exact = ts.functional.full_cross_entropy(input, self.layers[0].weight, None, target)
        return *(layer(input, target, context=context) for layer in self.layers), exact


def store_graphs(folder):
    program, schemas = torch.export.export(Exported(), make_batch()), {}
    for form, each in {"whole": program, "decomposed": program.run_decompositions()}.items():
        for node in each.graph.nodes:
            node.meta.pop("stack_trace", None)  # It names the folders of the machine.
            if getattr(node.target, "namespace", "") == "sampled":
                schemas[node.target._opname] = str(node.target._schema)
        torch.export.save(each, folder / f"{form}.pt2")
    (folder / "graph_schemas.json").write_text(json.dumps(schemas, indent=1))


def make_pair(name, lr):
    layer = make_layer(name, sparse=True)
    return layer, OPTIMIZERS.get(name, ts.optim.LazyAdam)(layer.parameters(), lr)


def fingerprint(layer, optimizer):
    """What the layer and its sampler have learned, after one more step with a fixed gradient."""
    for param in layer.parameters():
        param.grad = torch.arange(param.numel()).view(param.shape).cos()
    optimizer.step()
    input, _, context = make_batch()
    return layer.log_prob(input).detach(), layer.sampler.log_prob(torch.arange(V).expand(16, V), context)


@pytest.mark.parametrize("release", RELEASES)
def test_stored_checkpoints_load(release):
    stored = torch.load(STORED / release / "python.pt", weights_only=True)
    assert len(stored) >= 15
    for name, (layer_state, optimizer_state, expected) in stored.items():
        layer, optimizer = make_pair(name, lr=1.0)
        layer.load_state_dict(layer_state)
        optimizer.load_state_dict(optimizer_state)
        torch.testing.assert_close(fingerprint(layer, optimizer), expected)


@pytest.mark.parametrize("release", RELEASES)
def test_stored_pickles_give_their_losses_and_go_on_training(release):
    stored = torch.load(STORED / release / "pickles.pt", weights_only=False)
    assert len(stored) >= 16
    for name, (layer, _, exact_loss) in stored.items():
        # One seed need not draw alike in every release, so a new layer with this state says what to expect.
        twin = make_layer(name, temperature=0.5)
        twin.load_state_dict(layer.state_dict())
        assert seeded_loss(layer) == seeded_loss(twin), name
        assert seeded_loss(layer.eval()).item() == pytest.approx(exact_loss, abs=1e-5), name
        train(layer.train(), ts.optim.LazyAdam(layer.parameters(), 0.1), 1)
        assert seeded_loss(layer.eval()).item() != pytest.approx(exact_loss, abs=1e-5), name


@pytest.mark.parametrize("release", RELEASES)
def test_released_schemas_still_fit(release):
    for name, schema in json.loads((STORED / release / "schemas.json").read_text()).items():
        assert getattr(torch.ops.sampled, name).default._schema.is_backward_compatible_with(
            torch._C.parse_schema(schema)
        )


@pytest.mark.parametrize("release", RELEASES[1:])
def test_the_private_ops_that_exported_graphs_hold_still_fit(release):
    for name, schema in json.loads((STORED / release / "graph_schemas.json").read_text()).items():
        old = torch._C.parse_schema(schema)
        assert getattr(torch.ops.sampled, name).default._schema.is_backward_compatible_with(old), name


@pytest.mark.skipif(torch.__version__ < "2.16", reason="torch 2.16 exported them")
@pytest.mark.parametrize("release", RELEASES[1:])
def test_stored_graphs_give_their_losses(release):
    # A layer of today need not draw as the graph does, so these are what the graphs gave when they were stored.
    expected = {
        "0.2": [1.786364, 2.927342, 3.105743, 1.774583, 3.8577, 1.602436, 1.79144, 2.983912],
        "0.3": [1.797384, 2.758417, 3.139532, 1.807229, 3.842077, 1.629751, 1.803466, 2.998594],
        "0.4": [1.797384, 2.758417, 3.139532, 1.807229, 3.842077, 1.785579, 1.793284, 2.998594],
    }[release]
    for form in ("whole", "decomposed"):
        module = torch.export.load(STORED / release / f"{form}.pt2").module()
        torch.manual_seed(1)
        assert [loss.item() for loss in module(*make_batch())] == pytest.approx(expected, abs=1e-5)


def test_cpp_trains_to_the_same_loss_from_one_seed_and_loads_our_checkpoints(tmp_path):
    for name in LAYERS:
        torch.manual_seed(3)
        layer = trained(name, sparse=True)
        torch.save(dict(layer.state_dict()), tmp_path / f"{name}.pt")
        (tmp_path / f"{name}.txt").write_text(f"{seeded_loss(layer).item()} {seeded_loss(layer.eval()).item()}")
    result = subprocess.run(
        [BUILD / "tests/cpp/sampled_test", "--gtest_filter=Checkpoints.AgreeWithPython"],
        env=os.environ | {"SAMPLED_PYTHON_RESULTS": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "[  PASSED  ] 1 test" in result.stdout, result.stdout


if __name__ == "__main__":
    import copy

    checkpoints = {}
    for name in LAYERS:
        pair = make_pair(name, lr=0.1)
        train(*pair, steps=2)
        checkpoints[name] = *(copy.deepcopy(part.state_dict()) for part in pair), fingerprint(*pair)
    folder = STORED / ts.__version__.rsplit(".", 1)[0]
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "python.pt").open("xb") as file:
        torch.save(checkpoints, file)
    layers = {name: trained(name, temperature=0.5) for name in LAYERS}
    losses = {name: [seeded_loss(layer.train(mode)).item() for mode in (False, True)] for name, layer in layers.items()}
    torch.save({name: (layer, *losses[name][::-1]) for name, layer in layers.items()}, folder / "pickles.pt")
    ops = {name: getattr(torch.ops.sampled, name, None) for name in ts.functional.__all__}
    schemas = {name: str(op.default._schema) for name, op in ops.items() if op}
    (folder / "schemas.json").write_text(json.dumps(schemas, indent=1))
    store_graphs(folder)
