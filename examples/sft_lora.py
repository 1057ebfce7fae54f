"""Fine-tunes a pretrained model by TRL's SFTTrainer and LoRA, with the sampled loss or with TRL's own fused one.

It needs `pip install trl peft`. Run it once for each loss, since the peak of memory is that of the process.
"""

import argparse
import math
import resource
import sys
import tempfile
from pathlib import Path

import datasets
import huggingface_hub.constants
import torch
from fine_tune import AUSTEN, positive, read_pieces
from peft import LoraConfig
from transformers import logging, set_seed
from trl import SFTConfig, SFTTrainer

import torch_sampled.hf


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("text", nargs="?", type=Path, default=AUSTEN, help="a text file")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name on huggingface.co, or a folder")
    parser.add_argument("--loss", choices=["sampled", "fused"], default="sampled", help="to train on")
    parser.add_argument("--steps", type=positive, default=24, help="of AdamW")
    parser.add_argument("--batch", type=positive, default=8, help="pieces of text in a step")
    parser.add_argument("--length", type=positive, default=128, help="tokens in a piece")
    parser.add_argument("--held-out", type=positive, default=48, help="pieces for the test")
    parser.add_argument("--lr", type=float, default=1e-3, help="the highest learning rate")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="to train on")
    arguments = parser.parse_args()
    logging.set_verbosity_error()
    datasets.disable_progress_bars()
    huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY = True  # TRL would report each run.
    set_seed(0)

    _, test, training = (
        datasets.Dataset.from_dict({"input_ids": pieces.cpu().numpy()}) for pieces in read_pieces(arguments)
    )
    with tempfile.TemporaryDirectory() as folder:
        config = SFTConfig(
            folder,
            max_steps=arguments.steps,
            per_device_train_batch_size=arguments.batch,
            learning_rate=arguments.lr,
            use_cpu=arguments.device == "cpu",
            bf16=arguments.device != "cpu",
            gradient_checkpointing=False,
            model_init_kwargs={"dtype": torch.float32},
            save_strategy="no",
        )
        lora = LoraConfig(r=16, target_modules="all-linear", task_type="CAUSAL_LM")
        trainer = SFTTrainer(arguments.model, config, train_dataset=training, eval_dataset=test, peft_config=lora)
        if arguments.loss == "sampled":
            torch_sampled.hf.patch(trainer)
        seconds = trainer.train().metrics["train_runtime"] / arguments.steps
        megabytes = peak_megabytes(config.device)
        perplexity = math.exp(trainer.evaluate()["eval_loss"])
    print(
        f"{arguments.loss} loss: {seconds:.2f} s a step, {megabytes:.0f} MB, perplexity {perplexity:.2f} on test text"
    )


if __name__ == "__main__":
    main()
