"""Loads a generator for `benchmarks.learning`: whole, or as LoRA adapters on a frozen base."""

import argparse
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, BitsAndBytesConfig


def adapters(targets: str | list[str] | None) -> Any:
    """The config of the rival's adapters, which have rank 8."""
    from peft import LoraConfig

    return LoraConfig(r=8, lora_alpha=16, target_modules=targets)


def load_generator(args: argparse.Namespace) -> Any:
    """Adapters are on every linear layer but the head, as in Dettmers et al.'s QLoRA."""
    from peft import get_peft_model

    two_sided = AutoConfig.from_pretrained(args.model).is_encoder_decoder
    kind = AutoModelForSeq2SeqLM if two_sided else AutoModelForCausalLM
    options: dict[str, Any] = {"dtype": args.dtype}
    if args.quantized:
        options["device_map"] = "cpu"
        options["quantization_config"] = BitsAndBytesConfig(
            load_in_4bit=True,
            bnb_4bit_quant_type="nf4",
            bnb_4bit_compute_dtype=getattr(torch, args.dtype),
        )
    model = kind.from_pretrained(args.model, **options)
    if args.lora:
        targets = None if args.default_adapters else "all-linear"
        model = get_peft_model(model, adapters(targets))
    return model.eval()
