"""Hessian-shaped probes on a network's layers."""

from dataclasses import replace
from typing import Any, Unpack

from torch import nn

from ..ambient import without_autocast
from ..core import checkpoint
from ..core.curvature import Hessian
from ..core.optimizer import ZerothOrderOptimizer
from ..core.selection import Offer
from ..core.state.groups import Gain
from ..networks.engine import NetworkEngine
from ..networks.kinds import Layer, find_layers
from ..networks.options import Layered, LayerOptions
from ..networks.picking import Choice, as_saved, parameters, pick_layers, report_unsupported


class LayerHARP(ZerothOrderOptimizer):
    """Tunes a network's layers from forward passes alone. See docs/networks.md.

    A layer's gradient is Σ δaᵀ, and one pass reads its input a. The closure returns one loss for
    each row, or a matrix of one for each token, and decides how the output error δ is found:

    - "guided", if it returns `torch_zo.cross_entropy`. The error at the logits has a closed form,
      and a map that probes measure carries it to the layers. That is biased. A step takes one
      forward pass, and a second that probes attention's queries where that pays. On a
      transformer or a ResNet, torch's own cross-entropy counts too.
    - "node_perturbation" otherwise. A probe adds a different vector to each row's outputs, so one
      pass gives a slope of δ for every row. That takes 3 to 30 passes a step.

    `algorithm` says which ran. Both shape their steps by two Kronecker factors of the curvature.

    Args:
        model: The module whose layers are to be tuned.
        lr: The gain; None calibrates it.
        eps: The root mean square of what a probe adds to an output; None calibrates it.
        layers: Modules of the model, or their names. None picks layers near the output.
        **options: Some of the shared keywords in docs/reference.md.

    >>> import torch, torch_zo as zo
    >>> model, x = torch.nn.Linear(4, 1), torch.randn(64, 4)
    >>> opt = zo.LayerHARP(model)
    >>> losses = [opt.step(lambda: (model(x)[:, 0] - x[:, 0]).square()) for _ in range(100)]
    >>> bool(losses[-1] < 0.01)
    True
    """

    _method = "LayerHARP"
    _options_type = LayerOptions
    _engines = (Offer("layers", NetworkEngine),)

    def __init__(
        self,
        model: nn.Module,
        lr: Gain = None,
        eps: Gain = None,
        *,
        layers: Choice = None,
        **options: Unpack[Layered],
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(
                "LayerHARP needs to see the layers. Pass the model, not its parameters."
            )
        if any(isinstance(m, nn.DataParallel) and len(m.device_ids) > 1 for m in model.modules()):
            raise ValueError(
                "LayerHARP needs the rows in order, and DataParallel's threads deliver them in "
                "any. Pass and call model.module; for several GPUs, see docs/distributed.md."
            )
        if unknown := sorted(options.keys() - Layered.__annotations__.keys()):
            raise TypeError(f"LayerHARP takes no keyword {unknown[0]!r}; see docs/networks.md.")
        found, self._model, self._any_layer = find_layers(model), model, layers is None
        picked = pick_layers(model, found, layers)
        own, shared = (
            {"layers": [layer.name for layer in picked], **options},
            dict[str, Any](options),
        )
        super().__init__(parameters(picked), {"lr": lr, "eps": eps}, own, shared)  # type: ignore[arg-type]
        if layers is None:
            report_unsupported(model, found)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`, with its layers. If it does not fit, nothing changes."""
        engine, group = self._runner_to_step().engine, self.param_groups[0]
        assert isinstance(engine, NetworkEngine)
        before, params = dict(self.__dict__), group["params"]
        shared = checkpoint.shared_part(state_dict, self._method)
        ours, theirs = engine.options.layers, tuple(shared.get("options", {}).get("layers", ()))
        count = len(shared.get("shapes", ()))
        differs = len(self.param_groups) == 1 and (theirs, count) != (ours, len(params))
        try:
            if differs and (saved := as_saved(engine.found, ours, theirs, count, self._any_layer)):
                group["params"] = saved
                self._arrange(replace(engine.options, layers=theirs))
            super().load_state_dict(state_dict)
        except Exception:
            self.__dict__.update(before)
            group["params"] = params
            raise

    @property
    def layers(self) -> tuple[str, ...]:
        """The names of the layers that are tuned. A first guided step chooses them anew."""
        return tuple(layer.name for layer in self._tuned())

    @property
    def left_alone(self) -> tuple[str, ...]:
        """The names of the model's trainable parameters that are not tuned."""
        assert self._model is not None
        tuned = {p for layer in self._tuned() for p in layer.params}
        named = self._model.named_parameters()
        return tuple(name for name, p in named if p.requires_grad and p not in tuned)

    def _tuned(self) -> list[Layer]:
        runner = self._runner_to_read()
        assert isinstance(runner.engine, NetworkEngine)
        return runner.engine.tuned(runner.state)

    def factors(self) -> dict[str, tuple[Hessian, Hessian]]:
        """Return each layer's (G, A), where G ⊗ A estimates the Hessian of [weight, bias].

        G is the curvature along its outputs, and A the second moment of its inputs and a 1.
        """
        runner, sign = self._runner_to_read(), -1.0 if self.param_groups[0]["maximize"] else 1.0
        assert isinstance(runner.engine, NetworkEngine)
        dtype = runner.engine.space.result_dtype
        with without_autocast(runner.engine.space.device):
            return {
                name: (Hessian(outputs, sign, dtype), Hessian(inputs, 1.0, dtype))
                for name, (outputs, inputs) in runner.engine.factors(runner.state).items()
            }
