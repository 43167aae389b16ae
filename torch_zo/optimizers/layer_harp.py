"""Hessian-shaped probes on a network's layers."""

from typing import Any, Unpack

from torch import nn

from ..ambient import without_autocast
from ..core.optimizer import ZerothOrderOptimizer
from ..curvature import Hessian
from ..engines.layers.engine import Layers
from ..engines.layers.options import Layered, LayerOptions
from ..engines.layers.picking import Choice, pick_layers
from ..state.groups import Gain


class LayerHARP(ZerothOrderOptimizer):
    """Tunes a network's layers from forward passes alone, by probing their outputs row by row.

    A layer's gradient is Σ δaᵀ. Its input a is read, and its output error δ is measured: a probe
    adds a different vector to each row's outputs, so one pass gives a slope for every row. Probes
    and steps are shaped by the two Kronecker factors of the curvature. See docs/layers.md.

    The closure returns one loss for each row, or a matrix of one for each token.

    Args:
        model: The module whose Linear and convolution layers are to be tuned.
        lr: The gain; None calibrates it.
        eps: The root mean square of what a probe adds to an output; None calibrates it.
        layers: Modules of the model, or their names. None picks wide layers near the output.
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
    _engines = (Layers,)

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
        if unknown := sorted(options.keys() - Layered.__annotations__.keys()):
            raise TypeError(f"LayerHARP takes no keyword {unknown[0]!r}; see docs/layers.md.")
        picked, self._model = pick_layers(model, layers), model
        params, shared = [p for layer in picked for p in layer.params], dict[str, Any](options)
        own = {"layers": [layer.name for layer in picked], **shared}
        super().__init__(params, {"lr": lr, "eps": eps}, own, shared)  # type: ignore[arg-type]

    @property
    def layers(self) -> tuple[str, ...]:
        """The names of the layers that are tuned."""
        engine = self._runner_to_read().engine
        assert isinstance(engine, Layers)
        return tuple(layer.name for layer in engine.layers)

    @property
    def left_alone(self) -> tuple[str, ...]:
        """The names of the model's trainable parameters that are not tuned."""
        assert self._model is not None
        tuned, named = (
            set(self._runner_to_read().engine.space.params),
            self._model.named_parameters(),
        )
        return tuple(name for name, p in named if p.requires_grad and p not in tuned)

    def factors(self) -> dict[str, tuple[Hessian, Hessian]]:
        """For each layer (G, A), whose Kronecker product estimates the Hessian of [weight, bias].

        G is the curvature along its outputs, and A the second moment of its inputs and a 1.
        """
        runner, sign = self._runner_to_read(), -1.0 if self.param_groups[0]["maximize"] else 1.0
        assert isinstance(runner.engine, Layers)
        dtype = runner.engine.space.result_dtype
        with without_autocast(runner.engine.space.device):
            return {
                name: (Hessian(outputs, sign, dtype), Hessian(inputs, 1.0, dtype))
                for name, (outputs, inputs) in runner.engine.factors(runner.state).items()
            }
