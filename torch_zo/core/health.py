"""Notices steps that do not work: losses that are not finite, or do not respond."""

from dataclasses import replace

from .. import checks
from .probing.prober import Prober
from .state.run import Run

# Chosen: after this many skips in a row the backoff is at its minimum, so shorter steps will not
# help.
_SKIPS_ALLOWED = 25
# Chosen: a coarse loss may tie on a few probes by chance, but hardly on this many.
_FLAT_QUERIES = 16
# Chosen: a loss has levelled off when it changes by less than this share of its size and of its
# fall. A coarse loss, such as an error rate, moves by more until it stalls.
_LEVELLED = 1e-3
# Chosen: a loss below this share of its fall counts as zero.
_VANISHED = 1e-6
# Chosen: a skipped step divides calibrated gains by 4, and a successful one doubles them again, so
# skips become rare.
_BACKOFF_PER_SKIP, _RECOVERY = 4, 2
# Guard: keeps sizes above zero.
_LEAST_BACKOFF = 1e-12


def gave_up(run: Run) -> bool:
    """True if too many steps in a row were skipped."""
    return run.skips_in_a_row >= _SKIPS_ALLOWED


def skipped(run: Run, blameless: bool) -> Run:
    """Return the run after a skipped step: as before it, but for the counters.

    Gains are `blameless` if the closure had no loss even where the run had stood before.
    """
    return replace(
        run,
        skipped=run.skipped + 1,
        skips_in_a_row=run.skips_in_a_row + 1,
        backoff=run.backoff if blameless else max(run.backoff / _BACKOFF_PER_SKIP, _LEAST_BACKOFF),
    )


def succeeded(run: Run, probe: Prober, comparable: bool) -> None:
    """Count an applied step, and watch its loss if that is `comparable` with earlier ones."""
    if comparable:
        if run.first_loss is None:
            run.first_loss = max(probe.losses)
        run.converged = _has_converged(run, probe, run.first_loss)
        stuck = probe.is_flat(run.loss) and not run.converged
        run.flat_queries = run.flat_queries + len(probe.losses) if stuck else 0
    run.skips_in_a_row, run.backoff = 0, min(1.0, _RECOVERY * run.backoff)
    run.steps += 1


def _has_converged(run: Run, probe: Prober, first_loss: float) -> bool:
    """True if the loss fell, then levelled off or reached zero, and has not moved much since.

    On a plateau, or with a closure that has stopped responding, its changes end abruptly instead.
    """
    fall, size = first_loss - probe.loss, abs(probe.loss)
    if size < _VANISHED * fall:
        return True
    moved = 0.0 if run.loss is None else abs(probe.sign * run.loss - probe.loss)
    if moved >= _LEVELLED * fall:
        return False
    change = max(probe.losses) - min(probe.losses) or moved
    return run.converged or 0 < change < _LEVELLED * min(fall, size)


def report(before: Run, after: Run, cause: str) -> None:
    """Warn or raise about the step between two states."""
    streak = after.skips_in_a_row
    if gave_up(after):
        raise FloatingPointError(
            f"{streak} steps in a row were skipped: {cause} was not finite (NaN or infinity). "
            "The weights are those of the last good step. Check the data, lower lr or eps, or "
            "pass bounds with probe_inside=True if the loss is undefined somewhere."
        )
    if after.risen and not before.risen:
        checks.warn(
            f"The loss has been clearly worse than at the start for {len(after.excesses)} steps, "
            f"and is now {after.loss:.3g}. If the objective or the data changed, call opt.reset() "
            "at the change. Otherwise the steps are doing harm: go back to the first weights, look "
            "for wild values in the data, and lower lr, or group['lr'] if it is calibrated."
        )
    if streak:
        checks.warn(f"Skipped a step: {cause} was non-finite (NaN or infinity). See opt.skipped.")
    elif after.failed and not before.failed:
        checks.warn(
            "A probe's loss was non-finite (NaN or infinity), and the step went on without it. "
            "opt.failed counts these. If the loss is undefined outside known limits, pass them as "
            "bounds with probe_inside=True."
        )
    elif before.flat_queries < _FLAT_QUERIES <= after.flat_queries:
        checks.warn(
            "Every probe keeps returning the same loss, so nothing can be learned. Usual causes: "
            "the closure reuses a prediction made outside it; it does not use these parameters; "
            "eps is too small for the dtype or for a quantized or piecewise-constant loss; or "
            "the loss is on a plateau, which may be a flat minimum."
        )
