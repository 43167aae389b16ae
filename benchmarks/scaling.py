"""Two single-thread ranks against one, on a forward-bound model. Run on idle cores.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m benchmarks.scaling
"""

import statistics
import time
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torch_zo as zo


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo")
    rank, world, group = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
    model = nn.Sequential(*(nn.Sequential(nn.Linear(256, 256), nn.GELU()) for _ in range(8)))
    batch = torch.randn(2048, 256)

    def job(rows: Tensor, opt: zo.ZOSGD) -> Callable[[], Tensor]:
        return lambda: opt.step(lambda: model(rows).square().mean())

    def zosgd(group: object = None, parallel: str = "data") -> zo.ZOSGD:
        return zo.ZOSGD(
            model.parameters(), 0.0, 1e-3, samples=2, process_group=group, parallel=parallel
        )

    alone = job(batch, zosgd())
    jobs = {
        "one rank": alone if rank == 0 else lambda: None,
        "data parallel": job(batch.chunk(world)[rank], zosgd(group)),
        "direction parallel": job(batch, zosgd(group, "directions")),
        "every rank alone, the machine's limit": alone,
    }
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(16):
        for name, step in jobs.items():
            dist.barrier()
            start = time.perf_counter()
            step()
            dist.barrier()
            times[name].append((time.perf_counter() - start) / (world if "limit" in name else 1))
    medians = {name: statistics.median(each[1:]) for name, each in times.items()}
    if rank == 0:
        print(f"| {world} ranks | ms a step | speed-up |\n| --- | --- | --- |")
        for name, seconds in medians.items():
            print(f"| {name} | {1e3 * seconds:.0f} | {medians['one rank'] / seconds:.2f} |")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
