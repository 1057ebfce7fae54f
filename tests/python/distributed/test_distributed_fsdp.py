"""The layers, the optimizers and hf.patch under fully_shard, against one process on the mean of the ranks' losses."""

import copy
import itertools
import math
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from processes import run, run_all
from test_checkpoints import OPTIMIZERS, STORED
from torch import nn
from torch.distributed._composable.replicate_with_fsdp import replicate
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.checkpoint import state_dict as states
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, Shard, distribute_tensor
from torch.testing import assert_close
from zoo import KINDS, SAMPLERS, D, make_batch, make_layer

import torch_sampled as ts
from torch_sampled.distributed import ShardedNCELoss, load_checkpoint, save_checkpoint
from torch_sampled.optim import LazyAdagrad, LazyAdam

CLASSES = 21  # Two ranks get different numbers of rows.
ROWWISE = partial(LazyAdagrad, rowwise=True)
FULL = states.StateDictOptions(full_state_dict=True)
FROM_RANK_0 = states.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)


class Model(nn.Module):
    def __init__(self, kind="nce", tie=None, **options):
        super().__init__()
        self.embedding, self.mix = nn.Embedding(CLASSES, D), nn.Linear(D, D)
        self.gain = nn.Parameter(torch.ones(1))  # One rank holds nothing of it.
        sampler = ts.UnigramSampler(torch.arange(1.0, CLASSES + 1, device="cpu"))
        table = {"embedding": self.embedding} if tie else {}
        self.head = KINDS[kind](D, sampler, 4, learn_temperature=True, temperature=2.0, **table, **options)

    def forward(self, tokens, target, seed):
        # A rank's draws are its own, so the reference gets them ready made.
        drawn = ts.functional.sample_uniform(target, CLASSES, 4, stream=0, generator=torch.manual_seed(seed))
        return self.head(self.mix(self.embedding(tokens)) * self.gain.to(self.mix.weight.dtype), target, drawn)


def shard(model, units=(), mesh=None, **options):
    """Shards the children that ``units`` names, a list of them as one, and then the model."""
    mesh = mesh or init_device_mesh("cpu", (dist.get_world_size(),))
    for unit in units:
        modules = [model.get_submodule(name) for name in unit] if isinstance(unit, list) else model.get_submodule(unit)
        fully_shard(modules, mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def full(tensor):
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def assert_same_state(model, reference, **tolerance):
    assert_close({key: full(value) for key, value in model.state_dict().items()}, reference.state_dict(), **tolerance)


def batches(step):
    """One for each rank. In the second step a rank has only ignored targets, and in the third no rows."""
    generator = torch.Generator().manual_seed(step)
    for rank in range(dist.get_world_size()):
        tokens, target = torch.randint(CLASSES, (2, 0 if (step, rank) == (2, 0) else 5 + rank), generator=generator)
        yield tokens, target.fill_(-100) if (step, rank) == (1, 1) else target, 10 * step + rank


def backward(model, reference, step, **tolerance):
    every = list(batches(step))
    model(*every[dist.get_rank()]).backward()
    (sum(reference(*batch) for batch in every) / len(every)).backward()
    assert_same_gradients(model, reference, **tolerance)


def assert_same_gradients(model, reference, **tolerance):
    for param, expected in zip(model.parameters(), reference.parameters(), strict=True):
        assert param.grad is None or param.grad.placements == param.placements
        assert_close(full(param.grad), expected.grad, **tolerance)


def train(model, reference, optimizers, steps=range(3)):
    for step in steps:
        backward(model, reference, step)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    assert_same_state(model, reference)


def pair(*arguments, units=(), mesh=None, **options):
    reference = Model(*arguments, **options).double()
    return shard(copy.deepcopy(reference), units, mesh), reference


def trains(rank):
    adam = partial(LazyAdam, weight_decay=0.1)
    layouts = [(False, ["head"]), (True, []), (True, ["embedding", "head"]), (True, ["embedding"])]
    makers = itertools.cycle([adam, ROWWISE, LazyAdagrad, partial(torch.optim.AdamW, foreach=True), torch.optim.SGD])
    for kind, (tie, units) in itertools.product(["softmax", "nce", "importance", "negative"], layouts):
        model, reference = pair(kind, tie, units=units)
        make = next(makers)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            train(model, reference, [make(each.parameters(), lr=0.1) for each in (model, reference)])
        assert model.head.temperature != 2


def accumulates(rank):
    for tie, units in (False, ["head"]), (True, ["embedding"]):
        model, reference = pair(tie=tie, units=units)
        model.set_requires_gradient_sync(False)
        model(*list(batches(3))[rank]).backward()
        (sum(reference(*batch) for batch in batches(3)) / 2).backward()
        model.set_requires_gradient_sync(True)
        backward(model, reference, 0)


def draws_and_learns_with_every_sampler(rank):
    input, target, context = (part.chunk(2)[rank] for part in make_batch())
    for name in [*SAMPLERS, "ess_rule"]:
        reference = make_layer(name)
        layer = shard(copy.deepcopy(reference), reshard_after_forward=True)
        results = []
        for each in (layer, reference):
            torch.manual_seed(1)
            each.update_sampler(input, target, context=context)
            loss = each(input, target, context=context)
            loss.backward()
            results.append((loss, each.sampler.state_dict()))
        assert_close(*results)
        dist.all_reduce(reference.weight.grad)
        assert_close(full(layer.weight.grad), reference.weight.grad / 2)


def replicates(rank):
    for tie in (False, True):
        reference = Model(tie=tie).double()
        model = replicate(copy.deepcopy(reference), mesh=init_device_mesh("cpu", (2,)))
        train(
            model, reference, [torch.optim.AdamW(each.parameters(), 0.1, foreach=True) for each in (model, reference)]
        )
        assert model.head.log_z.to_local() != 0


def clips(rank):
    model, reference = pair()
    for order in (2, 1, math.inf, -math.inf):
        backward(model, reference, 0)
        norm = ts.optim.clip_grad_norm_(model.parameters(), 1e-3, order)
        assert_close(norm, nn.utils.clip_grad_norm_(reference.parameters(), 1e-3, order))
        assert_same_gradients(model, reference)
    backward(model, reference, 0)
    assert_close(*(full(nn.utils.clip_grad_norm_(each.parameters(), 0.5)) for each in (model, reference)))
    ts.optim.clip_grad_value_(model.parameters(), 0.01)
    nn.utils.clip_grad_value_(reference.parameters(), 0.01)
    assert_same_gradients(model, reference)


def mixes_precisions(rank):
    policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
    for tie, units in (False, []), (False, ["head"]), (True, ["embedding"]):
        reference = Model(tie=tie)
        model = shard(copy.deepcopy(reference), units, mp_policy=policy)
        backward(model, reference, 0, rtol=0.05, atol=0.02)
    # Steps far below the spacing of bfloat16 still add up.
    table = shard(nn.Embedding.from_pretrained(torch.ones(101, 50, dtype=torch.bfloat16), freeze=False))
    optimizer, table.weight.grad = LazyAdam(table.parameters(), 1e-4), torch.ones_like(table.weight)
    for _ in range(100):
        optimizer.step()
    assert optimizer.state[table.weight]["exp_avg"].dtype == torch.float32
    assert full(table.weight).float().mean().item() == pytest.approx(0.99, abs=5e-4)


def predicts_outside_forward(rank):
    input, target = torch.randn(2, 3, D).double()[rank, : 3 - rank], torch.arange(3 - rank)

    def predictions(layer):
        linear = layer.to_linear()
        return layer.log_prob(input), layer.topk(input, 3), layer.target_rank(input, target), linear.state_dict()

    for kind, units in itertools.product(["softmax", "negative"], [[], ["head"]]):
        model, reference = pair(kind, units=units)
        with torch.inference_mode():
            assert_close(predictions(model.head), predictions(reference.head))
        for each in (model, reference):
            each.head.log_prob(input)[:, 0].sum().backward()
        for param in reference.head.parameters():
            dist.all_reduce(param.grad.div_(2))
        assert_same_gradients(model, reference)

        with torch.no_grad():  # This leaves the outermost module gathered.
            assert_close(*(each.eval()(target, target, 0) for each in (model, reference)))
        assert_close(predictions(model.head), predictions(reference.head))
        linear = nn.Linear(D, CLASSES).double()
        if not units:
            with pytest.raises(ValueError, match=r"Call reshard\(\)"):
                model.head.load_linear(linear)
        model.reshard()
        for each, source in (model, shard(copy.deepcopy(linear))), (reference, linear):
            each.head.temperature = 0.5
            each.head.load_linear(source)
        assert_same_state(model, reference)


def on_meta(make, units=()):
    with torch.device("meta"):
        model = shard(make(), units)
    return model.to_empty(device="cpu")


def starts_on_the_meta_device(rank):
    for name in ("nce", "negative", "ess_rule", "tiled"):
        make = partial(make_layer, name, learn_temperature=True, temperature=2.0)
        layer, reference = on_meta(make), make()
        for each, seed in (layer, rank), (reference, 0):
            torch.manual_seed(seed)
            each.reset_parameters()
        assert_same_state(layer, reference)
        assert_close(*(each.eval()(*make_batch()[:2]) for each in (layer, reference)))

    # Without to_empty, the loader assigns new parameters. The wrapper changes the keys.
    for options in (FULL, FROM_RANK_0):
        reference = Model().double()
        reference.head.sampler.counts = torch.rand(CLASSES)
        with torch.device("meta"):
            model = Model().double()
            model.head = checkpoint_wrapper(model.head)
            shard(model, ["head"])
        given = copy.deepcopy(reference.state_dict()) if rank == 0 or options is FULL else {}
        states.set_model_state_dict(model, given, options=options)
        train(model, reference, [LazyAdam(each.parameters(), 0.1) for each in (model, reference)])


def loads_released_checkpoints(rank):
    stored = torch.load(STORED / "0.1" / "python.pt", weights_only=True)
    for name in ("nce", "negative", "softmax", "adaptive_bigram"):
        weights, moments, expected = stored[name]
        layer = on_meta(partial(make_layer, name))
        states.set_model_state_dict(layer, dict(weights) if rank == 0 else {}, options=FROM_RANK_0)
        optimizer = OPTIMIZERS.get(name, LazyAdam)(layer.parameters(), 1.0)
        optimizer.load_state_dict(moments)
        for param in layer.parameters():
            param.grad = distribute_tensor(
                torch.arange(param.numel()).view(param.shape).cos(), param.device_mesh, param.placements
            )
        optimizer.step()
        assert_close(layer.log_prob(make_batch()[0]), expected[0])


def resumes(rank, folder):
    def by_torch(path, model, optimizer, into, its_optimizer):
        names = ("model_state_dict", "optim_state_dict")
        dcp.save(dict(zip(names, states.get_state_dict(model, optimizer), strict=True)), checkpoint_id=path)
        room = dict(zip(names, states.get_state_dict(into, its_optimizer), strict=True))
        dcp.load(room, checkpoint_id=path)
        states.set_state_dict(into, its_optimizer, **room)

    def whole(path, model, optimizer, into, its_optimizer):
        weights, moments = copy.deepcopy(states.get_state_dict(model, optimizer, options=FULL))
        states.set_state_dict(into, its_optimizer, model_state_dict=weights, optim_state_dict=moments, options=FULL)

    def by_us(path, model, optimizer, into, its_optimizer):
        save_checkpoint(path, model, optimizer)
        load_checkpoint(path, into, its_optimizer)

    ways = [by_torch, whole, by_us] if hasattr(dcp, "protocol") else [by_torch, whole]
    for at, (move, make) in enumerate(itertools.product(ways, [LazyAdam, ROWWISE, torch.optim.AdamW])):
        models = pair(units=["head"])
        optimizers = [make(each.parameters(), lr=0.1) for each in models]
        train(*models, optimizers, [0])
        # The sharded model goes on from the plain one's checkpoint, and the reverse.
        fresh = pair(units=["head"])
        theirs = [make(each.parameters(), lr=1.0) for each in fresh]
        for source in (0, 1):
            move(folder / f"{at}-{source}", models[source], optimizers[source], fresh[1 - source], theirs[1 - source])
        train(*models, optimizers, [3])
        train(*fresh, theirs, [3])
        assert_same_state(fresh[0], models[1])


def refuses(rank):
    with pytest.raises(ValueError, match="NCELoss: sparse must be False under fully_shard"):
        shard(Model(sparse=True))
    tied = Model(tie=True)
    tied.embedding.sparse = True
    with pytest.raises(ValueError, match=r"embedding\.sparse must be False under fully_shard"):
        shard(tied)
    with pytest.raises(ValueError, match="resize before fully_shard"):
        shard(Model()).head.resize(ts.UniformSampler(30))
    model = Model(bias=False)
    with pytest.raises(ValueError, match="ignored_params holds only some"):
        shard(model, ignored_params={model.head.weight})

    table = shard(nn.Embedding(4, 4), shard_placement_fn=lambda _: Shard(1))
    table.weight.grad = torch.ones_like(table.weight)
    with pytest.raises(ValueError, match="rowwise needs whole rows"):
        ROWWISE(table.parameters()).step()

    def with_slices():
        return nn.Sequential(nn.Linear(D, D), ShardedNCELoss(D, [1, 2]))

    with pytest.raises(ValueError, match="fully_shard would mix the ranks' slices"):
        shard(with_slices())
    model = with_slices()
    assert type(shard(model, ignored_params=set(model[1].parameters()))[1].weight) is nn.Parameter


def test_two_ranks_equal_one_process(tmp_path):
    run_all(
        2,
        trains,
        accumulates,
        replicates,
        draws_and_learns_with_every_sampler,
        clips,
        mixes_precisions,
        predicts_outside_forward,
        starts_on_the_meta_device,
        loads_released_checkpoints,
        partial(resumes, folder=tmp_path),
        refuses,
    )


def replicates_and_shards(rank):
    model, reference = pair(tie=True, mesh=init_device_mesh("cpu", (2, 2), mesh_dim_names=("copies", "shards")))
    train(model, reference, [ROWWISE(each.parameters(), lr=0.1) for each in (model, reference)])
    backward(model, reference, 0)
    assert_close(*(ts.optim.clip_grad_norm_(each.parameters(), 0.1) for each in (model, reference)))


def test_a_mesh_may_also_replicate():
    run(4, replicates_and_shards)


def patched_models_train(rank):
    import peft
    from test_hf import make_batch, make_model

    def with_lora(model):
        config = peft.LoraConfig(target_modules=["q_proj", "lm_head"], init_lora_weights=False)
        return peft.get_peft_model(model, config)

    plain = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    cases = [
        (make_model("gemma2"), ["model.layers.0"]),
        (make_model("gemma2"), [["model.embed_tokens", "lm_head"], "model.layers.0"]),
        (make_model("phi"), ["model.layers.0", "lm_head"]),
        (make_model("llama"), [["model.norm", "lm_head"]]),
        (make_model("bert", tie_word_embeddings=False, **plain), ["cls"]),
        (with_lora(make_model("llama")), ["base_model.model.lm_head"]),
    ]
    for (original, units), exact in itertools.product(cases, [True, False]):
        patch = partial(ts.hf.patch, **{"exact": True} if exact else {"num_samples": 50})
        # The exact loss is the model's own. Patching comes before sharding once, and once after.
        reference, model = copy.deepcopy(original), copy.deepcopy(original)
        model = patch(shard(model, units)) if exact else shard(patch(model), units)
        reference = reference if exact else patch(reference)
        optimizers = [torch.optim.SGD(each.parameters(), 0.1) for each in (model, reference)]
        for step in range(2):
            batch = [make_batch(2 + at) for at in range(2)][rank]
            if (step, rank) == (1, 1):
                batch["labels"].fill_(-100)
            outputs = []
            for each in (model, reference):
                torch.manual_seed(step)
                outputs.append(each(**batch, **{} if "cls" in units else {"num_items_in_batch": 20}))
                outputs[-1].loss.backward()
            assert outputs[0].logits is None
            assert_close(outputs[0].loss, outputs[1].loss.nan_to_num())
            for param in reference.parameters():
                if param.grad is not None:
                    dist.all_reduce(param.grad.div_(2))
            assert_same_gradients(model, reference, rtol=1e-3, atol=1e-5)
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()

    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32, torch.bfloat16)
    reference, batch = make_model("phi"), make_batch()
    loss = ts.hf.patch(shard(copy.deepcopy(reference), ["lm_head"], mp_policy=policy), exact=True)(**batch).loss
    loss.backward()
    assert loss.item() == pytest.approx(reference(**batch).loss.item(), rel=0.02)


@pytest.mark.slow
def test_patched_language_models_equal_one_process():
    run(2, patched_models_train)
