"""Fine-tunes a pretrained causal language model with the sampled loss and with the full softmax, on the same batches.

It needs `pip install transformers`.
"""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, logging

import torch_sampled.hf

AUSTEN = Path(__file__).parent / "data" / "austen.txt"


def read_text(path: Path) -> str:
    """UTF-8, or the encoding that a byte-order mark names."""
    data = path.read_bytes()
    marks = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    text = data.decode(next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig"))
    if "\0" in text:
        raise UnicodeError("it holds NUL characters")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_pieces(arguments: argparse.Namespace) -> tuple[Tensor, ...]:
    """Pieces of the text in a fixed random order: for validation, for the test and for training."""
    try:
        text = read_text(arguments.text)
    except (OSError, UnicodeError) as error:
        sys.exit(f"Cannot read {arguments.text} as UTF-8 text: {error}")
    tokenizer, lines = AutoTokenizer.from_pretrained(arguments.model), text.splitlines(keepends=True) or [""]
    # A tokenizer takes some 200 bytes for each character that it is given at once.
    parts = ("".join(lines[at : at + 64]) for at in range(0, len(lines), 64))
    tokens = torch.cat([torch.tensor(tokenizer.encode(part, add_special_tokens=False)).long() for part in parts])
    count, needed = len(tokens) // arguments.length, 2 * arguments.held_out + arguments.batch
    if count < needed:
        sys.exit(
            f"{arguments.text} has {len(tokens)} tokens, but {needed * arguments.length} are needed. "
            "Lower --held-out or --length."
        )
    pieces = tokens[: count * arguments.length].view(count, -1)
    pieces = pieces[torch.randperm(count, generator=torch.Generator().manual_seed(0))]
    return pieces.to(arguments.device).tensor_split([arguments.held_out, 2 * arguments.held_out])


@torch.no_grad()
def perplexity(model: Any, pieces: Tensor) -> float:
    model.eval()
    return math.exp(sum(model(part, labels=part).loss.item() * len(part) for part in pieces.split(4)) / len(pieces))


def train(model: Any, pieces: Tensor, arguments: argparse.Namespace) -> float:
    """Returns the seconds that it took."""
    steps = arguments.steps
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(parameters, arguments.lr, weight_decay=0, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 5, 1 - step / steps))
    model.train()
    start = time.perf_counter()
    for step in range(steps):
        batch = pieces[(torch.arange(arguments.batch) + step * arguments.batch) % len(pieces)]
        loss = model(batch, labels=batch).loss
        loss.backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        print(f"\rstep {step + 1} of {steps}: loss {loss.item():.2f}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return time.perf_counter() - start


def load_model(arguments: argparse.Namespace) -> Any:
    torch.manual_seed(arguments.seed)
    model: Any = AutoModelForCausalLM.from_pretrained(arguments.model, dtype=torch.float32)
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0  # So that the runs differ in their loss alone.
    model.get_output_embeddings().requires_grad_(not arguments.freeze_table)
    return model.to(arguments.device)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("text", nargs="?", type=Path, default=AUSTEN, help="a text file")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name on huggingface.co, or a folder")
    parser.add_argument("--loss", nargs="+", choices=["sampled", "full"], default=["sampled", "full"], help="to run")
    parser.add_argument("--steps", type=positive, default=80, help="of AdamW")
    parser.add_argument("--batch", type=positive, default=4, help="pieces of text in a step")
    parser.add_argument("--length", type=positive, default=128, help="tokens in a piece")
    parser.add_argument("--held-out", type=positive, default=48, help="pieces for validation, and as many for the test")
    parser.add_argument("--lr", type=float, default=1e-4, help="the highest learning rate")
    parser.add_argument("--freeze-table", action="store_true", help="do not train the output embeddings")
    parser.add_argument("--seed", type=int, default=0, help="of the draws")
    parser.add_argument("--device", default="cpu", help="to train on")
    arguments = parser.parse_args()
    logging.set_verbosity_error()
    logging.disable_progress_bar()

    validation, test, training = read_pieces(arguments)
    for loss in arguments.loss:
        model = load_model(arguments)
        if loss == "sampled":
            torch_sampled.hf.patch(model)
        seconds = train(model, training, arguments)
        print(
            f"{loss} softmax: {seconds / arguments.steps:.2f} s a step, perplexity "
            f"{perplexity(model, validation):.2f} on validation text and {perplexity(model, test):.2f} on test text",
            flush=True,
        )


if __name__ == "__main__":
    main()
