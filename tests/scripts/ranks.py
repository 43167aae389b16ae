"""Starts two ranks for test_ranks.py, and prints a line for each check that passes."""

import math
import socket
import sys
import warnings
from datetime import timedelta
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.launcher.api import LaunchConfig, elastic_launch

import torch_zo as zo
from tests.devices import simulated
from tests.helpers import F64, UNTUNED, run, same_bits, shared_of, snapshot
from tests.integrations import (
    test_lightning,
    test_own_loss,
    test_rewards,
    test_transformers,
    tiny_models,
)
from torch_zo.core.perturb.backends import chunk_noise

DATA = torch.randn(2, 6, 5, dtype=F64, generator=torch.Generator().manual_seed(0))


def network(width=3, seed=0, dropout=0.0):
    torch.manual_seed(seed)
    layers = nn.Linear(5, width), nn.Tanh(), nn.Dropout(dropout), nn.Linear(width, 1)
    return nn.Sequential(*layers).double()


def loss(net, shard):
    return (net(DATA[shard]) - 1).square().mean()


def both(net):
    return (loss(net, 0) + loss(net, 1)) / 2


def assert_replicated(params):
    flat = torch.cat([p.detach().flatten() for p in params])
    copies = [torch.empty_like(flat) for _ in range(2)]
    dist.all_gather(copies, flat)
    assert same_bits(copies[:1], copies[1:])


CONFIGS = [*((method, 3) for method in UNTUNED), (zo.ZOSGD, 10_000), (zo.HARP, 10_000)]


def data_parallel(rank, group):
    for method, width in CONFIGS:
        net = network(width, seed=rank)
        opt = method(net.parameters(), process_group=group)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            run(opt, lambda net=net: loss(net, rank), 5)
        assert max(call.args[0].numel() for call in spy.call_args_list) == 2
        alone = network(width)
        run(method(alone.parameters()), lambda alone=alone: both(alone), 5)
        assert same_bits(list(net.parameters()), list(alone.parameters())), method


def direction_parallel(rank, group):
    for method, width in CONFIGS:
        results, calls = [], []
        for options in ({"process_group": group, "parallel": "directions"}, {}):
            net = network(width, dropout=0.2)
            opt = method(net.parameters(), samples=4, **options)
            calls.append(mock.Mock(side_effect=lambda net=net: both(net)))
            run(opt, calls[-1], 6)
            results.append([*net.parameters(), torch.tensor([opt.queries])])
        assert same_bits(*results), method
        assert calls[0].call_count < 0.75 * calls[1].call_count, method
    net = network(dropout=0.2)
    opt = zo.ZOSGD(net.parameters(), process_group=group, parallel="directions")
    torch.manual_seed(rank)
    with pytest.raises(RuntimeError, match="manual_seed"):
        opt.step(lambda: both(net))


def failures_reach_every_rank(rank, group):
    for parallel in ("data", "directions"):
        for method, width in CONFIGS[-5:]:
            net = network(width)
            opt = method(net.parameters(), process_group=group, parallel=parallel)
            opt.step(lambda net=net: both(net))
            before = snapshot(net.parameters())
            with pytest.raises(ZeroDivisionError if rank else RuntimeError):
                opt.step(lambda net=net: 1 / 0 if rank else both(net))
            with pytest.warns(RuntimeWarning, match="non-finite"):
                opt.step(lambda net=net: math.nan if rank else both(net))
            # Where ranks share the probes, a calibrated step tries them again on the sound one.
            assert opt.skipped or (parallel == "directions" and opt.failed)
            assert not opt.skipped or same_bits(list(net.parameters()), before)
            run(opt, lambda net=net: both(net), 2)
            assert_replicated(net.parameters())


def sharded(width, seed=0):
    net, mesh = network(width, seed), init_device_mesh("cpu", (2,))
    fully_shard(net[0], mesh=mesh)
    return fully_shard(net, mesh=mesh)


SHARDED = [
    (zo.ZOSGD, {}, 3),
    (zo.ZOSGD, {"lr": 1e-5, "eps": 1e-3, "momentum": 0.5, "bounds": (-0.3, 0.3)}, 10_001),
    (zo.HARP, {"hessian": "diagonal"}, 3),
    (zo.HARP, {"hessian": "diagonal"}, 10_001),
]


def fsdp_gives_the_unsharded_result(rank, group):
    for method, options, width in SHARDED:
        net, alone = sharded(width), network(width)
        opt = method(net.parameters(), seed=1, **options)
        for _ in range(5):
            opt.step(lambda net=net: loss(net, rank))
            with torch.no_grad():  # An evaluation leaves the root's weights gathered.
                both(net)
        run(method(alone.parameters(), seed=1, **options), lambda alone=alone: both(alone), 5)
        whole = [p.full_tensor() for p in opt.param_groups[0]["params"]]
        torch.testing.assert_close(whole, list(alone.parameters()), atol=1e-7, rtol=0)
    net = sharded(1000)
    with mock.patch.object(chunk_noise, "signs", wraps=chunk_noise.signs) as spy:
        zo.ZOSGD(net.parameters(), 1e-3, 1e-3).step(lambda: loss(net, rank))
    assert max(call.args[2] for call in spy.call_args_list) == 2500
    weight = sharded(1001)[0].weight
    before = weight.full_tensor()

    def rehousing():
        weight._local_tensor = weight._local_tensor.clone()
        return 0.0

    zo.ZOSGD([weight], 0.0, 0.1).step(rehousing)
    assert torch.equal(weight.full_tensor(), before)
    for method, options in ((zo.HARP, {"hessian": "full"}), (zo.AKW, {}), (zo.SPSA2, {})):
        with pytest.raises(ValueError, match="cannot be sharded"):
            method(net.parameters(), **options)


def fsdp_resumes_from_a_distributed_checkpoint(rank, group):
    for index, (method, options, width) in enumerate(SHARDED):
        nets = sharded(width), sharded(width, seed=5)
        opts = [method(net.parameters(), **options) for net in nets]
        run(opts[0], lambda nets=nets: loss(nets[0], rank), 3)
        saved, loaded = (dict(zip("mo", get_state_dict(*pair))) for pair in zip(nets, opts))
        dcp.save(saved, checkpoint_id=f"{sys.argv[1]}/{index}")
        dcp.load(loaded, checkpoint_id=f"{sys.argv[1]}/{index}")
        set_state_dict(nets[1], opts[1], model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
        if options.get("momentum"):  # From a converted folder, its buffers come whole.
            dcp_to_torch_save(f"{sys.argv[1]}/{index}", whole := f"{sys.argv[1]}/{index}-{rank}.pt")
            set_optimizer_state_dict(nets[1], opts[1], torch.load(whole)["o"])
        for net, opt in zip(nets, opts):
            run(opt, lambda net=net: loss(net, rank), 3)
        assert same_bits(*([p.full_tensor() for p in net.parameters()] for net in nets))


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def guided_steps_join_the_ranks_items(rank, group):
    def start(seed, eps, **options):
        torch.manual_seed(seed)
        block = Residual(nn.RMSNorm(12), nn.Linear(12, 16), nn.GELU(), nn.Linear(16, 12))
        net = nn.Sequential(nn.Linear(5, 12), nn.Tanh() if eps else block, nn.Linear(12, 3))
        return net.double(), zo.LayerHARP(net, 0.5, eps, **options)

    for eps in 1e-6, None:
        (net, opt), (alone, single) = start(rank, eps, process_group=group), start(0, eps)
        for counted in ([4, 6], [0, 6], [6, 0]):  # A rank may have no label.
            labels = DATA[:2, :, :3].argmax(-1)
            labels[torch.arange(6) >= torch.tensor(counted).unsqueeze(1)] = -100
            opt.step(lambda m=net, y=labels: zo.cross_entropy(m(DATA[rank]), y[rank]))
            single.step(lambda m=alone, y=labels: zo.cross_entropy(m(DATA[:2]), y))
        assert opt.algorithm == "guided" and "0" in opt.layers
        assert_replicated(net.parameters())
        torch.testing.assert_close([*net.parameters()], [*alone.parameters()], atol=1e-4, rtol=0)


def queries_are_probed_on_each_rank(rank, group):
    torch.manual_seed(rank)
    block = nn.TransformerEncoderLayer(16, 2, 16, 0.0, batch_first=True, norm_first=True)
    net, x = nn.Sequential(block, nn.Linear(16, 3)), torch.randn(4, 5 + rank, 16)
    opt, labels = zo.LayerHARP(net, process_group=group), x[..., :3].argmax(2)
    first = zo.cross_entropy(net(x), labels).mean()
    for step in range(18):
        counted = labels.where(torch.tensor(step % 3 != rank + 1), -100)  # A rank may have none.
        opt.step(lambda y=counted: zo.cross_entropy(net(x), y))
    assert "0.self_attn.q_proj" in opt.layers
    assert zo.cross_entropy(net(x), labels).mean() < 0.6 * first
    assert_replicated(net.parameters())


def keys_and_values_are_probed_on_each_rank(rank, group):
    torch.manual_seed(rank)
    block = nn.TransformerEncoderLayer(16, 2, 16, 0.0, batch_first=True, norm_first=True)
    net, x = nn.Sequential(block, nn.Linear(16, 3)), torch.randn(8 + rank, 5 + rank, 16)
    opt, labels = zo.LayerHARP(net, process_group=group), x[:, 1, :3].argmax(1)

    def losses(labels):
        return zo.cross_entropy(net[1](block(x)[:, 0]), labels)

    first = losses(labels).mean()
    for step in range(18):
        counted = labels.where(torch.tensor(step % 3 != rank + 1), -100)  # A rank may have none.
        opt.step(lambda y=counted: losses(y))
    assert {"0.self_attn.k_proj", "0.self_attn.v_proj"} <= {*opt.layers}
    assert losses(labels).mean() < 0.6 * first
    assert_replicated(net.parameters())


def layers_exchange_factors(rank, group):
    sizes = [4, 6]  # The ranks' batches differ in size.
    net = network(40, seed=rank)
    opt = zo.LayerHARP(net, process_group=group)
    with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as spy:
        run(opt, lambda: (net(DATA[rank, : sizes[rank]])[:, 0] - 1).square(), 5)
    assert {len(call.args[1]) for call in spy.call_args_list} == {1, 6}
    assert_replicated(net.parameters())
    alone, rows = network(40), torch.cat([DATA[0, :4], DATA[1]])
    run(
        zo.LayerHARP(alone, seed=shared_of(opt)["seed"]),
        lambda: (alone(rows)[:, 0] - 1).square(),
        5,
    )
    assert not same_bits(list(net.parameters()), list(network(40).parameters()))
    # Only the outputs' typical sizes are found rank by rank.
    torch.testing.assert_close(net(rows), alone(rows), atol=0.05, rtol=0)
    before = snapshot(net.parameters())
    with pytest.raises((ValueError, RuntimeError), match="reduction|other rank"):
        opt.step(lambda: net(DATA[rank])[:, 0] if rank else loss(net, 0))
    assert same_bits(list(net.parameters()), before)


def frameworks_join_the_group(rank, group):
    net = test_transformers.model()
    test_transformers.trainer(
        sys.argv[1], net, zo.ZOSGD(net.parameters(), seed=rank), ddp_backend="gloo"
    ).train()
    assert_replicated(net.parameters())
    net = test_transformers.model()
    test_transformers.trainer(
        sys.argv[1], net, zo.LayerHARP(net, seed=rank), ddp_backend="gloo"
    ).train()
    assert_replicated(net.parameters())
    module = test_lightning.Tuned()
    test_lightning.fit(module, devices=2, strategy="ddp", accumulate_grad_batches=2)
    assert_replicated(module.parameters())
    assert not torch.equal(module.net.weight, test_lightning.Plain().net.weight)
    test_lightning.fit(module := test_lightning.ManualTuned(), devices=2, strategy="ddp")
    assert_replicated(module.parameters())


def a_wrapped_model_keeps_its_labels(rank, group):
    torch.manual_seed(0)
    net, rows = tiny_models.without_dropout(tiny_models.t5()), tiny_models.GUIDED["t5"][1]
    before = test_own_loss.own_loss(net, rows)
    how = {"ddp_backend": "gloo", "per_device_train_batch_size": 4, "max_steps": 2}
    trainer = test_own_loss.trainer(sys.argv[1], net, rows, **how)
    trainer.train()
    assert isinstance(trainer.model_wrapped, nn.parallel.DistributedDataParallel)
    assert test_own_loss.own_loss(net, rows) < before
    assert_replicated(net.parameters())


def rewards_of_a_group_that_spans_ranks(rank, group):
    def reward(trainer_state, completion_ids):
        assert not (fails and rank and trainer_state.global_step), "only here"
        return [rank * 100 + sum(tokens) for tokens in completion_ids]

    def trainer():
        how = {"ddp_backend": "gloo", "per_device_train_batch_size": 4, "max_steps": 2}
        return test_rewards.trainer(sys.argv[1], test_rewards.model(), reward, beta=0.1, **how)

    fails, whole = False, trainer()
    whole.train()
    assert_replicated(whole.model.parameters())
    assert (
        50 < test_rewards.logged(whole, "reward")[0] < 150
        and test_rewards.logged(whole, "kl")[-1] > 0
    )
    assert whole.evaluate(test_rewards.TEXTS[:1])["eval_reward"] < 100
    fails = True
    with pytest.raises(RuntimeError, match="only here"):
        trainer().train()
    dist.barrier()
    fails, resumed = False, trainer()
    resumed.train(f"{sys.argv[1]}/checkpoint-1")
    assert same_bits(list(whole.model.parameters()), list(resumed.model.parameters()))


def frameworks_refuse_what_would_drift(rank, group):
    net, divided = test_transformers.model(), partial(zo.ZOSGD, parallel="directions")
    with pytest.raises(ValueError, match="same batch"):
        test_transformers.trainer(
            sys.argv[1], net, divided(net.parameters()), ddp_backend="gloo"
        ).train()
    manual = test_lightning.Manual(parallel="directions", process_group=group)
    for module in (test_lightning.Tuned(divided), manual):
        with pytest.raises(ValueError, match="same batch"):
            test_lightning.fit(module, devices=2, strategy="ddp")
    with pytest.raises(ValueError, match="process_group"):
        test_lightning.fit(test_lightning.Manual(), devices=2, strategy="ddp")
    opt = divided(network().parameters(), process_group=group)
    opt, loader = Accelerator(cpu=True).prepare(opt, torch.utils.data.DataLoader(DATA))
    with pytest.raises(ValueError, match="same batch"):
        for _ in loader:
            opt.step(lambda: 0.0)


def generators_of_devices_are_compared(rank, group):
    x, place = torch.ones(4, requires_grad=True), torch.device("cuda", rank)
    opt = zo.ZOSGD([x], 0.1, 0.1, parallel="directions", process_group=group)
    with simulated() as devices:
        torch.manual_seed(rank)  # The closure does not draw from this one.
        ones = torch.ones(4, device=place)
        opt.step(lambda: x @ torch.rand_like(ones).cpu())
        devices.generators[place].manual_seed(rank)
        with pytest.raises(RuntimeError, match="generators differ"):
            opt.step(lambda: x @ torch.rand_like(ones).cpu())


def a_group_for_gpus_waits_for_the_model(rank, group):
    config = mock.patch.object(dist, "get_backend_config", lambda _: "cuda:nccl")
    with simulated(), config, mock.patch.object(dist, "broadcast", wraps=dist.broadcast) as spy:
        net = network(seed=rank)
        packed = nn.Parameter(torch.full((2,), rank).to(torch.float8_e4m3fn), False)
        opt = zo.ZOSGD([*net.parameters(), packed], process_group=group)
        assert not spy.called
        net.to(place := f"cuda:{rank}")
        run(opt, lambda: net(DATA[rank].to(place)).square().mean(), 2)
        assert {call.args[0].device for call in spy.call_args_list} == {torch.device(place)}
    assert_replicated(net.parameters())
    assert packed.float().tolist() == [0, 0]


def ddp_needs_the_group(rank, group):
    net = nn.parallel.DistributedDataParallel(nn.Linear(DATA[rank].shape[1], 1).double())
    before = snapshot(net.parameters())
    for opt in zo.LayerHARP(net), zo.HARP(net.parameters()):
        with pytest.raises(ValueError, match="process_group"):
            opt.step(lambda: net(DATA[rank]).square().mean())
    assert same_bits(before, list(net.parameters()))
    own = torch.ones(2, requires_grad=True)  # A rank may still solve a problem of its own.
    zo.HARP([own]).step(lambda: (own - net(DATA[rank]).mean()).square().sum())
    opt = zo.ZOSGD(net.parameters(), process_group=group)
    run(opt, lambda: net(DATA[rank]).square().mean(), 3)
    assert_replicated(net.parameters())


CHECKS = [
    data_parallel,
    direction_parallel,
    ddp_needs_the_group,
    failures_reach_every_rank,
    fsdp_gives_the_unsharded_result,
    fsdp_resumes_from_a_distributed_checkpoint,
    layers_exchange_factors,
    guided_steps_join_the_ranks_items,
    queries_are_probed_on_each_rank,
    keys_and_values_are_probed_on_each_rank,
    generators_of_devices_are_compared,
    a_group_for_gpus_waits_for_the_model,
    frameworks_join_the_group,
    a_wrapped_model_keeps_its_labels,
    rewards_of_a_group_that_spans_ranks,
    frameworks_refuse_what_would_drift,
]


def run_checks():
    warnings.simplefilter("ignore", UserWarning)
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    for check in CHECKS:
        check(dist.get_rank(), dist.group.WORLD)
        dist.barrier()
        if not dist.get_rank():
            print(f"\npassed {check.__name__}", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    # This is torchrun's launcher. It forks here, so that the libraries are imported only once.
    config = LaunchConfig(
        min_nodes=1,
        max_nodes=1,
        nproc_per_node=2,
        run_id="ranks",
        rdzv_backend="static",
        rdzv_endpoint=f"127.0.0.1:{port}",
        rdzv_configs={"rank": 0},
        max_restarts=0,
        start_method="fork" if sys.platform == "linux" else "spawn",
    )
    elastic_launch(config, run_checks)()
