"""The one-process layers and the samplers under DistributedDataParallel."""

import copy
import itertools

import pytest
import torch
from processes import run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_sampled as ts

V, D = 30, 5
COUNTS = torch.arange(1.0, V + 1)


class Model(nn.Module):
    def __init__(self, kind, sparse, tied):
        super().__init__()
        self.embedding = nn.Embedding(V, D, sparse=sparse, dtype=torch.float64)
        self.mix = nn.Linear(D, D, dtype=torch.float64)
        table = {"embedding": self.embedding} if tied else {"sparse": sparse, "dtype": torch.float64}
        self.head = kind(D, ts.UnigramSampler(COUNTS), 4, **table)

    def forward(self, tokens, target, candidates=None):
        return self.head(self.mix(self.embedding(tokens)), target, candidates)


def train(rank, kind):
    for sparse, tied in itertools.product([False, True], repeat=2):
        model = Model(kind, sparse, tied)
        reference = copy.deepcopy(model)
        replicated = DistributedDataParallel(model)
        optimizers = [ts.optim.LazyAdam([*each.parameters(), each.head.weight], lr=0.1) for each in (model, reference)]
        for ignoring in ([], [1], [0, 1], []):
            batches = []
            for other, rows in enumerate([6, 3]):
                tokens, target = torch.randint(V, (2, rows))
                target = target.fill_(-100) if other in ignoring else target
                candidates = ts.functional.sample_uniform(target, V, 4, stream=0)
                batches.append((tokens, target, candidates))
            replicated(*batches[rank]).backward()
            (sum(reference(*batch) for batch in batches) / 2).backward()
            for param, expected in zip(model.parameters(), reference.parameters(), strict=True):
                assert param.grad.is_sparse == expected.grad.is_sparse
                assert_close(param.grad.to_dense(), expected.grad.to_dense())
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
        assert_close(model.state_dict(), reference.state_dict())

        # With the layer's own draws, and only ignored targets on one rank.
        replicated(tokens, target.fill_(-100) if rank == 1 else target).backward()
        optimizers[0].step()
        assert not torch.equal(model.head.weight, reference.head.weight)
        yield model.state_dict()


def weights_after_training(rank, kind):
    return list(train(rank, kind))


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss, ts.NegativeSamplingLoss, ts.ImportanceSampledLoss])
def test_trains_as_one_process_on_the_mean_of_the_ranks_losses(kind):
    first, second = run(2, weights_after_training, kind)
    assert_close(first, second, rtol=0, atol=0)


def draws(rank):
    samplers = [
        ts.UnigramSampler(COUNTS),
        ts.LogUniformSampler(V),
        ts.UniformSampler(V),
        ts.LearnedUnigramSampler(V),
        ts.MixtureSampler([ts.UnigramSampler([1, 0]), ts.UnigramSampler([0, 1])]),
        ts.NGramSampler(torch.randint(V, (500,)), V, mix=0.999),
        ts.AdaptiveSampler(COUNTS),
    ]
    target, results = torch.ones(1, dtype=torch.long), []
    for sampler in samplers:
        for _ in range(2):
            torch.manual_seed(0)
            results.append(sampler(target, 400, context=target).samples)
    return torch.cat(results).view(len(samplers), 2, -1)


def test_ranks_draw_different_samples_from_one_seed():
    first, second = run(2, draws)
    assert torch.equal(second[:, 0], second[:, 1])
    assert (first != second).double().mean(2).min() > 0.4


def learn(rank):
    """What samplers learn from this rank's rows, or from all rows if ``rank`` is None."""
    torch.manual_seed(0)
    samplers = [
        ts.LearnedUnigramSampler(V, decay=0.9),
        ts.InBatchSampler(num_classes=V),
        ts.MixtureSampler([ts.UniformSampler(V), ts.LearnedUnigramSampler(V)]),
        ts.AdaptiveSampler(COUNTS),
        ts.AdaptiveSampler(COUNTS, order=2),
    ]
    for sizes in ([7, 2, 3], [0, 12, 0], [4, 4, 4]):
        target, context = torch.randint(V, (2, 12))
        target[4:8] = -100
        batch = [target, context, torch.randint(V, (12, 3)), torch.rand(12, 3).softmax(1)]
        target, context, samples, weights = batch if rank is None else (part.split(sizes)[rank] for part in batch)
        samples = samples if len(samples) else torch.zeros(1, 3, dtype=torch.long)
        candidates = ts.Candidates(samples, torch.zeros(samples.shape), torch.zeros(target.shape))
        for sampler in samplers:
            sampler.update(target, context=context, candidates=candidates, weights=weights)
    return [sampler.state_dict() for sampler in samplers]


def test_every_rank_learns_from_the_batches_of_all():
    results = run(3, learn)
    assert_close(results[0], learn(None))
    assert_close(results[1:], [results[0]] * 2, rtol=0, atol=0)


def follow_the_model(rank):
    layer = ts.SampledSoftmaxLoss(D, ts.AdaptiveSampler(COUNTS), 8)
    before = layer.sampler.log_prob(torch.arange(V))
    for rows in (3 + rank, 3 * rank):
        layer.update_sampler(torch.randn(rows, D), torch.randint(V, (rows,)))
    return layer.sampler.log_prob(torch.arange(V)) - before


def test_update_sampler_keeps_the_ranks_samplers_equal():
    first, second = run(2, follow_the_model)
    assert torch.equal(first, second)
    assert first.abs().max() > 0.01
