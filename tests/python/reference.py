"""The losses as plain float64 formulas over all N x V scores, and seeded random problems to try them on."""

import dataclasses
import math
import random

import torch
import torch.nn.functional as F

from torch_sampled import functional as sampled

SAMPLED = ["sampled_softmax_loss", "importance_sampled_loss", "nce_loss", "negative_sampling_loss"]
LOSSES = [*SAMPLED, "full_cross_entropy"]
SOFTMAX = ["sampled_softmax_loss", "importance_sampled_loss", "full_cross_entropy"]
IGNORE = -100


@dataclasses.dataclass
class Problem:
    input: torch.Tensor
    weight: torch.Tensor
    bias: torch.Tensor | None
    target: torch.Tensor
    samples: torch.Tensor
    sample_log_q: torch.Tensor | None = None
    target_log_q: torch.Tensor | None = None
    log_z: torch.Tensor | None = None
    temperature: torch.Tensor | float = 1.0
    exclude: torch.Tensor | None = None
    cosine: bool = False
    remove_hits: bool = False
    pos_weight: float = 1.0
    reduction: str = "mean"
    ignore_index: int = IGNORE
    sparse: bool = False
    softcap: float | None = None
    label_smoothing: float = 0.0
    z_loss: float = 0.0
    class_weight: torch.Tensor | None = None
    target_weight: torch.Tensor | None = None

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def leaves(self, name):
        """The tensors that the loss gives a gradient, by name."""
        names = ["input", "weight", "bias", "temperature"] + (["log_z"] if name == "nce_loss" else [])
        return {key: getattr(self, key) for key in names if isinstance(getattr(self, key), torch.Tensor)}

    def to(self, device=None, dtype=None):
        """Moves every tensor, and casts the input and the table."""
        moved = {key: value.to(device) for key, value in vars(self).items() if isinstance(value, torch.Tensor)}
        return self.but(**{k: v.to(dtype) if k in ("input", "weight", "bias") else v for k, v in moved.items()})


def arguments(name, p):
    """The positional and keyword arguments of the loss ``name``."""
    positional = {
        "sampled_softmax_loss": (p.samples, p.sample_log_q, p.target_log_q),
        "importance_sampled_loss": (p.samples, p.sample_log_q),
        "nce_loss": (p.samples, p.sample_log_q, p.target_log_q, p.log_z),
        "negative_sampling_loss": (p.samples,),
        "full_cross_entropy": (),
    }[name]
    keywords = ["reduction", "ignore_index", "sparse", "temperature", "cosine", "exclude"]
    keywords += ["remove_hits"] if name not in ("importance_sampled_loss", "full_cross_entropy") else []
    keywords += ["pos_weight"] if name == "negative_sampling_loss" else []
    keywords += ["softcap", "label_smoothing", "z_loss", "class_weight", "target_weight"] if name in SOFTMAX else []
    return (p.input, p.weight, p.bias, p.target, *positional), {key: getattr(p, key) for key in keywords}


def private_arguments(p):
    """The operands of the private ops, and the other arguments of _sampled_loss for a sampled softmax."""
    operands = p.input, p.weight, p.bias, p.cosine, p.target[:, None], p.ignore_index, torch.float32
    objective = p.exclude, 0.0, [0.0, 0.0], None, None, 1, False
    return operands, (*objective, p.samples, p.sample_log_q, None, None, False, True)


def ours(name, p):
    positional, keywords = arguments(name, p)
    return getattr(sampled, name)(*positional, **keywords)


def scores(p):
    input, weight = p.input.double().reshape(-1, p.weight.size(1)), p.weight.double()
    if p.cosine:
        input, weight = F.normalize(input, dim=1), F.normalize(weight, dim=1)
    return input @ weight.T / p.temperature + (0 if p.bias is None else p.bias.double().flatten())


def _rows(name, p):
    """Each row's scores, its targets [N, T], and the mask of the classes [N, T, V] that each of those leaves out."""
    s = scores(p)
    target = p.target.long().reshape(len(s), p.target.size(-1) if p.target.dim() == p.input.dim() else 1)
    classes = torch.arange(s.size(1), device=s.device)
    is_target = (target[..., None] == classes) & (target[..., None] != p.ignore_index)
    listed = torch.zeros_like(s, dtype=torch.bool)
    if p.exclude is not None:
        listed = (p.exclude.reshape(len(s), p.exclude.size(-1), 1) == classes).any(1)
    takes_hits = name not in ("importance_sampled_loss", "full_cross_entropy")
    if p.remove_hits and takes_hits and not (name in SOFTMAX and p.target_weight is not None):
        listed = listed | is_target.any(1)
    return s, target, listed[:, None] & ~is_target


def _stays(samples, excluded):
    """[N, T, K]."""
    places = samples.clamp(min=0)[:, None].expand(-1, excluded.size(1), -1)
    return (samples >= 0)[:, None] & ~excluded.gather(2, places)


def _by_row(values, rows):
    values = torch.atleast_2d(values)
    return values[torch.arange(rows) * len(values) // max(rows, 1)]


def pair_mask(name, p):
    """[N, T, K]: the samples that count against each target."""
    _, target, excluded = _rows(name, p)
    samples = _by_row(p.samples.long(), len(target))
    mask = _stays(samples, excluded) & (target != p.ignore_index)[..., None]
    if p.remove_hits and name != "importance_sampled_loss":
        mask = mask & (samples[:, None] != target[..., None])
    return samples, mask


def formula(name, p):
    s, target, excluded = _rows(name, p)
    counted = target != p.ignore_index
    target = target.masked_fill(~counted, 0)
    if name in SOFTMAX and p.softcap is not None:
        s = p.softcap * (s / p.softcap).tanh()
    shares = counted / counted.sum(1, keepdim=True).clamp(min=1).double()
    divisor = counted.any(1).sum()

    samples, mask = pair_mask(name, p)
    log_q = torch.zeros_like(samples)
    if name == "full_cross_entropy":
        samples, mask, log_q = (torch.arange(s.size(1), device=s.device).expand_as(s), ~excluded, s.new_zeros(()))
    elif name != "negative_sampling_loss" and p.sample_log_q is not None:
        log_q = _by_row(p.sample_log_q, len(s))
    s_samples, z_target = s.gather(1, samples.clamp(min=0)), s.gather(1, target)
    z = s_samples - log_q
    if name in ("sampled_softmax_loss", "nce_loss") and p.target_log_q is not None:
        z_target = z_target - p.target_log_q.reshape(target.shape)
    if name == "nce_loss" and p.log_z is not None:
        z, z_target = z - p.log_z.reshape(-1, 1), z_target - p.log_z.reshape(-1, 1)
    # A large finite number stands for -inf, whose derivatives would be NaN.
    z = torch.where(mask, z[:, None], -1e30).expand(-1, target.size(1), -1)

    if name in SOFTMAX:
        log_z = (torch.cat([z_target[..., None], z], 2) if name == "sampled_softmax_loss" else z).logsumexp(2)
        log_z = log_z.masked_fill(~counted, 0)
        weights = torch.ones(s.size(1), dtype=s.dtype, device=s.device) if p.class_weight is None else p.class_weight
        own = weights[target] * (shares if p.target_weight is None else p.target_weight.reshape(target.shape) * counted)
        if p.class_weight is not None and p.target_weight is None:
            divisor = own.sum()
        # Smoothing is over all classes that stay, hits too, and a sample stands for 1 / Q of them.
        stays = _stays(samples, excluded) & ~s_samples.isneginf()[:, None]
        spread = (weights[samples.clamp(min=0)] / len(weights) / log_q.exp())[:, None].where(stays, 0)
        smooth = (spread * (log_z[..., None] - s_samples[:, None].where(stays, 0))).sum(2)
        losses = (1 - p.label_smoothing) * own * (log_z - z_target)
        losses = losses + shares * (p.label_smoothing * smooth + p.z_loss * log_z**2)
    else:
        pos_weight = p.pos_weight if name == "negative_sampling_loss" else 1
        losses = shares * (-pos_weight * F.logsigmoid(z_target) - F.logsigmoid(-z).sum(2))
    rows = losses.masked_fill(~counted, 0).sum(1)
    if p.reduction == "none":
        return rows.reshape(p.input.shape[:-1])
    return rows.sum() / (divisor if p.reduction == "mean" and divisor > 0 else 1)


def value_and_gradients(compute, name, p, dense=True):
    """The loss and its gradients, with a different upstream gradient for each row."""
    leaves = {key: value.detach().requires_grad_() for key, value in p.leaves(name).items()}
    loss = compute(name, p.but(**leaves))
    upstream = torch.arange(loss.numel(), device=loss.device).reshape(loss.shape) % 7 / 4 - 0.75
    gradients = torch.autograd.grad(loss, list(leaves.values()), upstream.to(loss.dtype))
    return {"loss": loss.detach()} | {k: g.to_dense() if dense else g for k, g in zip(leaves, gradients, strict=True)}


def assert_matches_formula(name, p, tolerance=None):
    """Each result is close to the float64 formula's, relative to the largest element."""
    tolerance = tolerance or (1e-10 if p.weight.dtype == torch.float64 else 3e-5)
    actual = value_and_gradients(ours, name, p)
    for key, expected in value_and_gradients(formula, name, p.to(dtype=torch.float64)).items():
        scale = max(expected.abs().max().item(), 1) if expected.numel() else 1
        torch.testing.assert_close(
            actual[key], expected, rtol=0, atol=tolerance * scale, check_dtype=False, msg=lambda m, k=key: f"{k}: {m}"
        )


def make_problem(rows=12, features=8, classes=30, groups=3, samples=6, *, seed=0, dtype=torch.float32, **options):
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    return (
        Problem(
            normal(rows, features),
            normal(classes, features) / math.sqrt(features),
            normal(classes),
            torch.randint(classes, (rows,), generator=generator),
            torch.randint(classes, (groups, samples), generator=generator),
            normal(groups, samples),
            normal(rows),
            normal(),
        )
        .to(dtype=dtype)
        .but(**options)
    )


def random_problem(seed, dtype, small=False):
    """Sizes on both sides of the vector widths and the tiles, with every option drawn at random."""
    choose = random.Random(seed).choice
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
    leading = choose([(1,), (3,), (2, 5), (17,)] + ([] if small else [(7, 9), (150,), (301,)]))
    rows = math.prod(leading)
    features = choose([2, 3, 5] if small else [2, 7, 16, 33, 64, 100, 259])
    classes = choose([3, 9] if small else [3, 50, 300, 1100])
    groups = choose([1, 1, 2, 3, rows, rows, max(rows // 3, 1), max(rows // 16, 1), rows + 2])
    p = make_problem(
        rows, features, classes, groups, choose([1, 4] if small else [1, 5, 16, 67, 300]), seed=seed, dtype=dtype
    )

    def sometimes(ids, value, share):
        return ids.masked_fill(torch.rand(ids.shape, generator=generator) < share, value)

    target = torch.randint(classes, leading + choose([(), (), (1,), (3,)]), generator=generator)
    ignore_index = choose([IGNORE, IGNORE, 0])
    # Class 0 is in the first slot and is never excluded, so that importance sampling always has a sample.
    samples = sometimes(p.samples, -1, choose([0, 0.3])).index_fill(1, torch.tensor(0), 0)
    exclude = sometimes(torch.randint(1, classes, (*leading, 4), generator=generator), -1, 0.3)
    flat = groups == 1 and choose([False, True])
    ids = choose([torch.int64, torch.int32])
    return p.but(
        input=p.input.reshape(*leading, features),
        bias=choose([None, p.bias, p.bias[:, None]]),
        target=sometimes(target, ignore_index, choose([0, 0.3])).to(ids),
        samples=(samples[0] if flat else samples).to(ids),
        sample_log_q=choose([None, p.sample_log_q[0] if flat else p.sample_log_q]),
        target_log_q=choose([None, torch.randn(target.shape, generator=generator, dtype=torch.float64)]),
        log_z=choose([None, p.log_z, torch.randn(leading, generator=generator, dtype=torch.float64)]),
        temperature=choose([1.0, 1.0, 0.5, torch.tensor(2.0, dtype=torch.float64)]),
        exclude=choose([None, None, exclude.to(ids)]),
        cosine=choose([False, False, True]),
        remove_hits=choose([False, True]),
        pos_weight=choose([1.0, 0.3]),
        reduction=choose(["mean", "sum", "none"]),
        ignore_index=ignore_index,
        sparse=choose([False, True]),
        softcap=choose([None, None, 1.5]),
        label_smoothing=choose([0.0, 0.0, 0.2]),
        z_loss=choose([0.0, 0.0, 0.1]),
        class_weight=choose([None, None, torch.rand(classes, generator=generator, dtype=torch.float64)]),
        target_weight=choose([None, None, torch.rand(target.shape, generator=generator, dtype=torch.float64)]),
    )
