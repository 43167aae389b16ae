import pytest
import torch

from tests.helpers import same_bits
from torch_zo.core.perturb.backends import undo
from torch_zo.core.perturb.backends.passes import Pass, Piece, Shift
from torch_zo.core.perturb.backends.rounding import BITS
from torch_zo.core.perturb.backends.torch_ops import TorchOps
from torch_zo.directions import Gaussian

TABLE = Gaussian().table()


def hard_words(dtype):
    """Every 16-bit pattern; in wider formats, those near each power of two, and random ones."""
    word = BITS[dtype.itemsize]
    if dtype.itemsize == 2:
        return torch.arange(-(1 << 15), 1 << 15).to(word).view(dtype)
    powers = (2.0 ** torch.arange(-45, 15, dtype=dtype)).view(word)
    edges = (powers[:, None] + torch.arange(-150, 150, dtype=word)).flatten().view(dtype)
    anything = torch.randint(256, (8 * 4001,), dtype=torch.uint8).view(dtype)
    special = torch.tensor([0.0, torch.inf, torch.nan], dtype=dtype)
    return torch.cat([special, edges, -edges, -special, anything])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("table", [None, TABLE], ids=["signs", "gaussian"])
def test_any_word_comes_back_from_any_probe(dtype, table):
    x, backend = hard_words(dtype), TorchOps()
    before, pieces, compact = x.clone(), [Piece(0, x, 0)], 0
    sizes = [m * 2.0**k for k in (-25, -14, -10, -1) for m in (1, 1.5, 1.75, 1.875, 1.9999, 1.024)]
    for key, size in enumerate([*sizes, 3e4]):
        probe, mirror = (Shift([key], [[each]], table) for each in (size, -size))
        backend.run(pieces, Pass(add=probe, logged=True))
        compact += backend._log[0, 0].low is not None
        backend.run(pieces, Pass(probe, mirror, logged=True))
        backend.run(pieces, Pass(mirror))
        assert same_bits([x], [before]), size
    assert compact >= 18


@pytest.mark.parametrize("table, logs", [(None, 2), (TABLE, 3)], ids=["signs", "gaussian"])
def test_probes_that_reach_equally_far_share_a_log(monkeypatch, table, logs):
    x, backend, made = torch.randn(9001) * 0.02, TorchOps(), []
    before, record = x.clone(), undo.record
    monkeypatch.setattr(undo, "record", lambda *args: made.append(args) or record(*args))
    moves = [(1, 1e-3), (1, -1e-3), (2, 1e-3), (2, 3e-2)]
    probes = [Shift([key], [[size]], table) for key, size in moves]
    for last, probe in zip([None, *probes], [*probes, None]):
        backend.run([Piece(0, x, 0)], Pass(last, probe, logged=True))
    assert len(made) == logs and same_bits([x], [before]) and not backend._log
