import threading
from dataclasses import dataclass

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, BaseFinetuning
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

import torch_zo as zo
from tests.helpers import UNTUNED, same_bits
from torch_zo.integrations.lightning import ZerothOrderMixin

DATA = torch.randn(12, 3, generator=torch.Generator().manual_seed(0))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Plain(lightning.LightningModule):
    def __init__(self, method=zo.ZOSGD, skip=()):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.method, self.skip, self.calls = nn.Linear(3, 1), method, skip, []

    def training_step(self, batch, batch_idx):
        self.calls.append(torch.is_grad_enabled())
        self.log("batches", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
        return None if batch_idx in self.skip else {"loss": self.net(batch).square().mean()}

    def configure_optimizers(self):
        opt = self.method(self.parameters(), seed=0)
        schedule = torch.optim.lr_scheduler.ExponentialLR(opt, 0.9)
        return [opt], [{"scheduler": schedule, "interval": "step"}]


class Tuned(ZerothOrderMixin, Plain):
    pass


def fit(module, epochs=2, resume=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet, **options
    )
    trainer.fit(module, DataLoader(DATA, 3), ckpt_path=resume)
    return trainer


def by_hand(module, groups):
    (opt,), (schedule,) = module.configure_optimizers()
    for group in 2 * groups:
        batches = [DATA.split(3)[i] for i in group]
        opt.step(
            lambda batches=batches: (
                sum(module.net(b).square().mean() for b in batches) / len(batches)
            )
        )
        schedule["scheduler"].step()
    return list(module.parameters())


@pytest.mark.parametrize("method", UNTUNED)
def test_it_is_the_plain_loop_and_logs_once(method):
    module = Tuned(method)
    trainer = fit(module)
    assert same_bits(list(module.parameters()), by_hand(Plain(method), [[0], [1], [2], [3]]))
    assert module.calls == [False] * trainer.optimizers[0].queries
    assert trainer.callback_metrics["batches"] == 4 and trainer.global_step == 8


@pytest.mark.parametrize("skip, groups", [((), [[0, 1, 2], [3]]), ((2,), [[0, 1], [3]])])
def test_accumulation_drops_no_batch(skip, groups):
    module = Tuned(skip=skip)
    assert fit(module, accumulate_grad_batches=3).callback_metrics["batches"] == 4
    assert same_bits(list(module.parameters()), by_hand(Plain(), groups))


def test_a_step_with_no_loss_changes_nothing():
    module = Tuned(skip=range(4))
    fit(module)
    assert same_bits(list(module.parameters()), list(Plain().parameters()))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_resuming_is_bit_for_bit(tmp_path, precision):
    whole, resumed = Tuned(zo.HARP), Tuned(zo.HARP)
    fit(whole, precision=precision)
    fit(Tuned(zo.HARP), 1, precision=precision).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, resume=tmp_path / "half.ckpt", precision=precision)
    assert same_bits(list(whole.parameters()), list(resumed.parameters()))


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="bfloat16"):
        fit(Tuned(), plugins=MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))
    with pytest.raises(RuntimeError, match="torch_zo.integrations"):
        fit(Plain())
    with pytest.raises(TypeError, match="not SGD"):
        fit(Tuned(lambda params, seed: torch.optim.SGD(params)))
    with pytest.raises(TypeError, match="first"):
        type("Wrong", (Plain, ZerothOrderMixin), {})


class ByRows(ZerothOrderMixin, Plain):
    def training_step(self, batch, batch_idx):
        return self.net(batch)[:, 0].square()

    def configure_optimizers(self):
        return zo.LayerHARP(self, seed=0)


def test_layer_harp_joins_the_rows_of_micro_batches():
    module, twin = ByRows(), ByRows()
    fit(module, accumulate_grad_batches=2)
    opt = twin.configure_optimizers()
    for rows in 2 * DATA.split(6):
        opt.step(lambda rows=rows: torch.cat([twin.training_step(r, 0) for r in rows.split(3)]))
    assert same_bits(list(module.parameters()), list(twin.parameters()))
    assert module.net(DATA).square().mean() < Plain().net(DATA).square().mean()


@dataclass
class Sample:
    rows: torch.Tensor


class Greedy(Tuned):
    def on_after_batch_transfer(self, batch, _):
        return {"sample": Sample(2 * batch), "lock": self.lock}

    def training_step(self, batch, batch_idx):
        sample = batch.pop("sample")
        if self.lock:  # Then the batch has no deep copy, and only containers are copied.
            return self.net(sample.rows / 2).square().mean()
        sample.rows /= 2
        return self.net(sample.rows).square().mean()


class Drawing(Tuned):
    def training_step(self, dataloader_iter):
        assert not dataloader_iter.done
        batches = [next(dataloader_iter)[0].mul_(2) for _ in range(2)]
        return sum(self.net(batch / 2).square().mean() for batch in batches) / 2


@pytest.mark.parametrize("lock", [None, threading.Lock()], ids=["copyable", "with a lock"])
def test_every_probe_gets_the_batch_as_it_first_was(lock):
    module = Greedy()
    module.lock = lock
    fit(module, accumulate_grad_batches=2)
    assert same_bits(list(module.parameters()), by_hand(Plain(), [[0, 1], [2, 3]]))


def test_every_probe_gets_the_same_batches_from_an_iterator():
    fit(module := Drawing())
    assert same_bits(list(module.parameters()), by_hand(Plain(), [[0, 1], [2, 3]]))


class Manual(Plain):
    def __init__(self, **options):
        super().__init__()
        self.automatic_optimization, self.options = False, options

    def configure_optimizers(self):
        ours = zo.ZOSGD([self.net.weight], 0.1, 0.01, seed=0, **self.options)
        return ours, torch.optim.SGD([self.net.bias], 0.1)

    def training_step(self, batch, batch_idx):
        ours, theirs = self.optimizers()
        ours.step(closure=lambda: self.net(batch).square().mean())
        self.zero_grad()
        self.manual_backward(self.net(batch).square().mean())
        theirs.step()


class ManualTuned(ZerothOrderMixin, Manual):
    pass


def test_the_mixin_leaves_other_optimizers_their_backward_pass():
    fit(mixed := ManualTuned()), fit(plain := Manual())
    assert same_bits(list(mixed.parameters()), list(plain.parameters()))
    assert not torch.equal(mixed.net.bias, Plain().net.bias)


class Unfreezing(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.backbone)

    def finetune_function(self, module, epoch, opt):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.backbone, opt)


class WithBackbone(Tuned):
    def __init__(self):
        super().__init__()
        self.backbone = nn.Linear(3, 3)
        self.net = nn.Sequential(self.backbone, self.net)

    def configure_optimizers(self):
        return zo.ZOSGD(self.net[1].parameters(), seed=0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("callback", [Unfreezing, lambda: BackboneFinetuning(1)])
def test_an_unfrozen_group_gets_a_share_of_the_calibrated_rate(callback):
    (opt,) = fit(WithBackbone(), callbacks=[callback()]).optimizers
    assert [group["auto_lr"] for group in opt.param_groups] == [True, True]
    assert opt.last_lr[1] == pytest.approx(opt.last_lr[0] / 10)


def test_a_rate_that_would_grow_to_the_multiplier_is_refused():
    with pytest.raises(ValueError, match="backbone_initial_ratio_lr"):
        fit(WithBackbone(), callbacks=[BackboneFinetuning(1, backbone_initial_lr=1e-3)])
