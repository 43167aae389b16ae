"""Saves a tuned model so that plain transformers, or peft, loads the very same one."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor


class Source(NamedTuple):
    """A hub id or a folder, and the auto class that loads it."""

    name: str
    kind: Any

    def load(self, config: Any, dtype: Any, device: torch.device) -> tuple[Any, set[Tensor]]:
        """Return the model, and the parameters that were drawn anew because the files lack them."""
        quantized = bool(getattr(config, "quantization_config", None))
        network, report = self.kind.from_pretrained(
            self.name,
            config=config,
            dtype=dtype,
            device_map=device if quantized else None,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
        )
        network = (network if quantized else network.to(device)).eval()
        new = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
        return network, {p for name, p in network.named_parameters() if name in new}


def with_adapters(network: Any, task: str) -> Any:
    """Return peft's wrapper, with LoRA on every linear layer but the head."""
    from peft import LoraConfig, get_peft_model

    # Guided steps reach the layers that write to the stream, which peft's default skips.
    config = LoraConfig(task, r=8, lora_alpha=16, target_modules="all-linear")
    return get_peft_model(network, config).eval()


def check_can_be_saved(name: str, network: Any) -> None:
    """Raise before training if `merged` would fail after it."""
    if _is_quantized(network) and network.quantization_method != "bitsandbytes":
        raise ValueError(
            f"{name} is quantized in a form that adapters cannot be merged into. Tune the model "
            "that it was made from, or one that bitsandbytes quantized."
        )


def save_adapters(model: Any, drawn: set[Tensor], folder: Path) -> None:
    """Save the adapters, and any weights that the starting model lacks, such as a pooler's."""
    model.save_pretrained(folder)
    if model.can_generate():
        model.generation_config.save_pretrained(folder)
    path, named = folder / "adapter_model.safetensors", model.named_parameters()
    # peft has saved its tuned copy of the head, and keeps the first under this name.
    new = {n: p.detach().cpu() for n, p in named if p in drawn and ".original_module." not in n}
    if new:
        save_file({k: v.clone() for k, v in load_file(path).items()} | new, path, {"format": "pt"})


def merged(model: Any, network: Any, source: Source) -> Any:
    """Return one plain model.

    `model` is `network` or peft's wrapper of it, and cannot be used afterwards.

    Adapters that are merged into quantized weights are rounded away, so those are expanded first,
    in a copy on the CPU.
    """
    if _is_quantized(network):
        cpu, adapted = torch.device("cpu"), model is not network
        config = copy.deepcopy(network.config)
        config.quantization_config = config.quantization_config.to_dict()
        twin = source.load(config, network.dtype, cpu)[0].dequantize()
        if network.can_generate():
            twin.generation_config = network.generation_config
        # transformers would undo the conversions that loading made, and cannot undo quantizing.
        twin._weight_conversions = None
        tuned = {n: p for n, p in model.named_parameters() if type(p) is torch.nn.Parameter}
        model = with_adapters(twin, model.active_peft_config.task_type) if adapted else twin
        network = twin
        model.load_state_dict(tuned, strict=False)
    return network if model is network else model.merge_and_unload()


def _is_quantized(network: Any) -> bool:
    return getattr(network, "hf_quantizer", None) is not None
