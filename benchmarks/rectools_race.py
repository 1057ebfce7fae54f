"""Races RecTools' own losses against the recipe of docs/recommenders.md, in RecTools' SASRec. Linux only.

Run it with the Python that `make test-recipes` sets up. Each loss runs in a process of its own, under a cap on memory.
"""

import argparse
import logging
import multiprocessing
import re
import resource
import statistics
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch.nn.functional as F
from rectools.dataset import Dataset
from rectools.metrics import NDCG
from rectools.models import SASRecModel
from rectools.models.nn.item_net import IdEmbeddingsItemNet

DOCS = Path(__file__).parents[1] / "docs/recommenders.md"
WARM_STEPS = 2


def read_log(file: Path | None, length: int) -> pd.DataFrame:
    """The made-up log has each of a million items once, in histories that need no padding."""
    if file is None:
        items = np.random.default_rng(0).permutation(1_000_000)
        log = pd.DataFrame({"user_id": np.arange(len(items)) // (length + 1), "item_id": items})
    else:
        histories = pd.Series([line.split()[1:] for line in file.read_text().splitlines()])
        log = histories.explode().rename_axis("user_id").reset_index(name="item_id")
    return log.assign(weight=1.0, datetime=pd.to_datetime(log.groupby("user_id").cumcount(), unit="D"))


def make_model(loss: str, arguments: argparse.Namespace, **trainer: Any) -> SASRecModel:
    name, _, samples = loss.partition(":")
    options: dict[str, Any] = {"loss": name, "n_negatives": int(samples or 1)}
    if name == "ours":
        recipe: dict[str, Any] = {"__name__": __name__}
        exec(re.findall(r"```py\n(.*?)```", DOCS.read_text(), re.DOTALL)[0], recipe)
        recipe["SampledModule"].num_samples = int(samples)
        options = {"lightning_module_type": recipe["SampledModule"]}
    trainer |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return SASRecModel(
        n_factors=64,
        n_heads=1,
        session_max_len=arguments.length,
        lr=0.003,
        item_net_block_types=(IdEmbeddingsItemNet,),
        get_trainer_func=lambda: pl.Trainer(enable_model_summary=False, **trainer),
        **options,
    )


class Clock(pl.Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(time.perf_counter())


def loss_seconds(model: SASRecModel) -> float:
    """From the users' and the items' vectors to their gradients. RecTools draws in its loader, which is left out."""
    module, network = model.lightning_model, model.lightning_model.torch_model
    batch = next(iter(model.data_preparator.get_dataloader_train()))
    table = network.item_model.get_all_embeddings().detach().requires_grad_()
    users = network.encode_sessions(batch, table).detach().requires_grad_()
    seconds = []
    with (
        patch.object(network.item_model, "get_all_embeddings", lambda: table),
        patch.object(network.item_model, "forward", lambda ids: F.embedding(ids, table)),
        patch.object(network, "encode_sessions", lambda *_: users),
        patch.object(module, "log"),
    ):
        for _ in range(5):
            table.grad = users.grad = None
            start = time.perf_counter()
            module.training_step(batch, 0).backward()
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def speed(loss: str, arguments: argparse.Namespace, log: pd.DataFrame) -> str:
    model = make_model(loss, arguments, max_steps=WARM_STEPS + arguments.steps, callbacks=[Clock()])
    model.fit(Dataset.construct(log))
    step = np.median(np.diff(model.fit_trainer.callbacks[0].ends[WARM_STEPS - 1 :]))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"loss {1000 * loss_seconds(model):8.1f} ms, step {1000 * step:8.1f} ms, peak {gigabytes:5.2f} GB"


def quality(loss: str, arguments: argparse.Namespace, log: pd.DataFrame) -> str:
    last = log.groupby("user_id").tail(1)
    data = Dataset.construct(log.drop(last.index))
    model = make_model(loss, arguments, max_epochs=arguments.epochs).fit(data)
    best = model.recommend(last["user_id"], data, k=10, filter_viewed=True)
    return f"NDCG@10 {NDCG(k=10, divide_by_achievable=True).calc(best, last):.4f}"


def run(loss: str, arguments: argparse.Namespace) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (arguments.gigabytes * 10**9,) * 2)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    pl.seed_everything(0)
    try:
        result = (quality if arguments.epochs else speed)(loss, arguments, read_log(arguments.file, arguments.length))
    except (MemoryError, RuntimeError) as error:
        if "allocate" not in str(error):
            raise
        result = f"needs more than {arguments.gigabytes} GB"
    print(f"{loss:22}{result}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="lines of a user and items (default: a million made up)")
    parser.add_argument("--losses", nargs="+", default=["softmax", "sampled_softmax:256", "ours:256", "ours:2048"])
    parser.add_argument("--length", type=int, default=50, help="RecTools' session_max_len")
    parser.add_argument("--steps", type=int, default=7, help="how many to time")
    parser.add_argument("--epochs", type=int, help="train so long, and report NDCG on last items in place of times")
    parser.add_argument("--gigabytes", type=int, default=10, help="the cap")
    arguments = parser.parse_args()
    for loss in arguments.losses:
        process = multiprocessing.get_context("fork").Process(target=run, args=(loss, arguments))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"{loss} ended with code {process.exitcode}")


if __name__ == "__main__":
    main()
