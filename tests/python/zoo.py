"""One small instance of every sampler and layer. tests/cpp/zoo.h builds the same ones."""

import torch

import torch_sampled as ts

V, D = 20, 6
COUNTS = torch.arange(V, 0, -1) ** 2
TEXT = torch.arange(400) ** 2 // 7 % V

SAMPLERS = {
    "unigram": lambda: ts.UnigramSampler(COUNTS, 0.5, 1),
    "log_uniform": lambda: ts.LogUniformSampler(V),
    "uniform": lambda: ts.UniformSampler(V),
    "learned": lambda: ts.LearnedUnigramSampler(V, decay=0.9),
    "in_batch": lambda: ts.InBatchSampler(COUNTS),
    "learned_in_batch": lambda: ts.InBatchSampler(num_classes=V),
    "mixture": lambda: ts.MixtureSampler([ts.UniformSampler(V), ts.UnigramSampler(COUNTS)], [1, 3]),
    "in_batch_mixture": lambda: ts.MixtureSampler([ts.InBatchSampler(COUNTS), ts.LearnedUnigramSampler(V)]),
    "tiled": lambda: ts.TiledSampler(ts.LearnedUnigramSampler(V)),
    "nearby": lambda: ts.TiledSampler(ts.AdaptiveSampler(COUNTS), nearby=4),
    "trigram": lambda: ts.NGramSampler(TEXT, V, 3, smoothing=1),
    "adaptive": lambda: ts.AdaptiveSampler(COUNTS),
    "adaptive_bigram": lambda: ts.AdaptiveSampler(COUNTS, 2),
}
KINDS = {
    "softmax": ts.SampledSoftmaxLoss,
    "nce": lambda *arguments, **options: ts.NCELoss(*arguments, learn_log_z=True, **options),
    "importance": lambda *arguments, **options: ts.ImportanceSampledLoss(*arguments, min_ess=None, **options),
    "ess_rule": lambda *arguments, **options: ts.ImportanceSampledLoss(*arguments, min_ess=5, **options),
    "negative": ts.NegativeSamplingLoss,
}
# Every kind of layer, and the first kind with every sampler.
LAYERS = [*KINDS, *SAMPLERS]


def make_layer(name, **options):
    sampler = SAMPLERS.get(name, SAMPLERS["unigram"])()
    options = {"group_size": 1 if sampler.conditional else 8} | options
    return KINDS.get(name, ts.SampledSoftmaxLoss)(D, sampler, 5, **options)


def make_batch(rows=16):
    """The input, the target and the context, which follow from the sizes alone."""
    input = torch.arange(rows * D).reshape(rows, D).double().sin().float()
    return input, TEXT[2 : rows + 2].index_fill(0, torch.tensor(1), -100), TEXT.unfold(0, 2, 1)[:rows]


def train(layer, optimizer, steps):
    input, target, context = make_batch()
    for _ in range(steps):
        optimizer.zero_grad()
        layer(input, target, context=context).backward()
        optimizer.step()


def seeded_loss(layer):
    input, target, context = make_batch()
    torch.manual_seed(1)
    return layer(input.to(layer.weight.dtype), target, context=context)


def trained(name, **options):
    layer = make_layer(name, **options)
    train(layer, ts.optim.LazyAdam(layer.parameters(), 0.1), 2)
    layer.zero_grad()
    return layer


def fingerprint_of(layer):
    """What a layer draws and what it predicts."""
    context = make_batch()[2]
    log_q = layer.sampler.log_prob(torch.arange(V).expand(16, V), context)
    return seeded_loss(layer.train()).detach(), seeded_loss(layer.eval()).detach(), log_q
