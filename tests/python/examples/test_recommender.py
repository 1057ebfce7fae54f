"""The recommender example, and the loss for two towers."""

import codecs
import gzip
import importlib
import random
import sys

import pytest
import torch
from programs import ROOT, run

import torch_sampled as ts
from torch_sampled.functional import two_tower_loss

FOLDER = ROOT / "examples/recommender"
EXPECTED = ([[0, 1, 2], [2, 0, 3, 1]], 4)
# The same two histories, as users, items and days out of order.
LOG = [(2, 8, 13), (1, 7, 9), (2, 7, 2), (1, 5, 1), (2, 6, 20), (1, 6, 3), (2, 5, 10)]


def log(header, line):
    lines = [line.format(u=user, i=item, d=day, t=978_300_000 + day) for user, item, day in LOG]
    return "\n".join([header, *lines]).encode()


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)

    def read(content, **columns):
        (tmp_path / "file").write_bytes(content)
        return importlib.import_module("histories").read_histories(tmp_path / "file", **columns)

    return read


@pytest.mark.parametrize(
    "content",
    [
        b"1 5 6 7\n2 7 5 8 6\n",
        b"# Two users\n#1 5,6,7\n#2 7,5,8,6\n",
        b"sep=,\nPurchases,,\nuser,first,second\n1,5,6,7\n2,7,5,8,6\n",
        b"1,5,6,7,NaN\n2,7,5,8,6.0\n",
        b"1;5,6,7\n2;7,5,8,6\n",
        b"user,items\r\n1,5,6,7,\r\n\r\n2,7,5,8,6\r\n",
        codecs.BOM_UTF8 + b"1\t5\t6\t7\r2\t7\t5\t8\t6",
        'user_id;history\nann;"café b c"\nbob;"c cafe\u0301 d b"\n'.encode("utf-16"),
        b'A1,"x, 1",y,z\nB2,z,"x, 1",w,y\nC3,y\n',
        b"user,item,item.1,item.2,item.3\n1,5,6,7,\n2,7,5,8,6\n",
        b"user,items,,,\n1,5,6,7,\n2,7,5,8,6\n",
        b'"Doe, A",5,6,7,\n"Doe, B",7,5,8,6\n',
        b"1 5 6 7 0 0\n2 7 5 8 6 0\n",
        b"1 -1 -1 5 6 7\n2 -1 7 5 8 6\n",
        b"1 5 6 7 9 9 9\n2 7 5 8 6 9 9\n",
        b"user_id,sequence_item_ids,sequence_ratings,sequence_timestamps\n"
        b'1,"5,6,7","5,4,5","8,9,10"\n2,"5,7,8,6","1,1,1,1","12,11,13,14"\n',
        b',user,items\n0,1,"[5, 6, 7]"\n1,2,"[7, 5, 8, 6]"\n',
        log("user_id,item_id,rating,timestamp", "{u},{i},4.5,{d}"),
        log("", "{u}\t{i}\t4\t{t}"),
        log("", "{u}\t{i}\t4\t{d}"),
        log("", "{u}::{i}::4::{t}"),
        gzip.compress(log("", "u{u} i{i} {t}"), mtime=0),
        log("user_id:token|item_id:token|timestamp:float", "{u}|{i}.0|{t}"),
        log("Sales;;\n\nDate;movieId;userId", "{d:02}/01/2024 10:00;{i};u{u};\n;;;"),
        log("id,user,review,item,time", '{t},{u},"good,\nvery",Film {i},2024-01-{d:02}T10:00Z'),
        log("user,item,time", "{u},{i},{d}\n{u},{i},{d}"),
        b"1 5\n2 7\n1 6\n2 5\n1 7\n2 8\n2 6\n",
    ],
)
def test_histories_in_every_form_read_alike(content, read):
    assert read(content) == EXPECTED


@pytest.mark.parametrize("columns", [("who", "what", "when"), ("3", "1", "2")])
def test_columns_are_chosen_by_name_or_number_and_reported(columns, read, capsys):
    content = log("what,when,who", "i{i},{d},u{u}")
    assert read(content, **dict(zip(["user", "item", "time"], columns, strict=True))) == EXPECTED
    assert "the user in column 3 (who), the item in column 1 (what), the time in column 2" in capsys.readouterr().err


def test_without_a_time_the_lines_keep_their_order(read):
    assert read(log("user,item,price", "{u},{i},{d}"), time="none")[0] == [[0, 1, 2, 3], [1, 3, 2]]


def test_an_item_named_zero_is_no_padding(read):
    assert read(b"1 0 1 2\n2 2 0 1\n3 1 2 0\n")[0] == [[0, 1, 2], [2, 0, 1], [1, 2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no user"),
        (b"1,5,6,7\n,5,6,7,8\n", "items but no user"),
        (b"1 caf\xe9 2 3", "--encoding"),
        (b"1\0 \0", "binary"),
        (gzip.compress(b"1 5 6 7", mtime=0)[:-5], "damaged"),
        (b"1,5,4,99\n1,6,3,98,7\n", "two lines"),
        (b"1 5 0 7 0 0\n2 7 5 8 0 0\n", "both padding and an item"),
        (b'1,"3,4,5","5,4,5","11,12,13"\n', "--item"),
        (b'user,items\n1,"3,4,5"\n1,"4,5,6"\n', "lists"),
        (b'user,items,times\n1,"3,4,5","1,2"\n', "line 2 lacks a time"),
        (log("who,what,when", "{u},{i},{d}"), "--user"),
        (log("user,session,item", "{u},{u},{i}"), "--user"),
        (log("user,item,price", "{u},{i},{d}"), "--time"),
        (log("", "{u},{i},{t},{t}"), "--time"),
        (log("", "{t},{u},{i},4"), "--user"),
        (log("user,item,time", "{u},{i},{d}") + b"\n1,,4", "line 9 has no item"),
        (log("user,item,time", "{u},{i},{d}") + b"\n1,5,soon", "line 9 has the time 'soon'"),
        (log("user,item,time", "{u},{i},{d}") + b"\n1,a,4,5", "line 9 has more than 3"),
        (b"user,item,date\n1,5,01/02/2024\n1,6,02/01/2024\n1,7,03/03/2024\n", "day or the month"),
    ],
)
def test_unreadable_histories_name_the_cause(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def results(histories, folder, *flags):
    """Recall and validation NDCG for each setting."""
    (folder / "file").write_text("\n".join(" ".join(map(str, [user, *items])) for user, items in enumerate(histories)))
    rows = run(sys.executable, FOLDER / "train.py", folder / "file", *flags).split("validation NDCG\n")[1].splitlines()
    return [(float(row.split()[1]), float(row.split()[-1])) for row in rows]


def test_the_recommender_learns_which_item_follows(tmp_path):
    histories = [[(user * 7 + i) % 300 for i in range(7)] for user in range(600)]
    full, mixed = results(histories, tmp_path, "--negatives", "full", "mixed", "--runs", 1)
    assert min(*full, *mixed) > 0.9


def test_padded_random_histories_score_as_chance_does(tmp_path):
    draw = random.Random(0)
    histories = [[*draw.sample(range(1, 500), draw.randint(3, 6)), *[0] * 5][:8] for _ in range(400)]
    assert max(results(histories, tmp_path)[0]) < 0.06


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
