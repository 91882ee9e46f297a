"""How many moves the next stage makes, and when a run is over or hopeless."""

import math
from collections.abc import Sequence

from bridgejax.errors import SamplerError
from bridgejax.smc.state import Settings, Stage

#: A run has stalled after so many stages in a row at one temperature.
_STALL = 30
#: The decay of memory is measured over so many stages, each held within these bounds.
_RECENT = 2
_LEAST_MEMORY = 0.02
_MOST_MEMORY = 0.999
#: A fraction of a move below this is rounded down.
_NEGLIGIBLE_MOVE = 0.2
#: A stage makes at most so many times the moves of the one before.
_MOST_GROWTH = 4


def final_memory(history: Sequence[Stage]) -> float:
    """The share of the cloud that the moves at temperature one have not renewed."""
    return math.prod(max(stage.memory, 0.0) for stage in history if stage.phi >= 1)


def next_moves(history: Sequence[Stage], settings: Settings) -> int:
    """The number of moves for the next stage, or zero when the run is over."""
    final_moves = sum(stage.moves for stage in history if stage.phi >= 1)
    if settings.moves is not None:
        return 0 if final_moves else settings.moves
    if not history:
        return settings.first_moves

    wanted = settings.memory
    if final_moves:
        wanted = settings.final_memory / max(final_memory(history), 1e-9)
    if wanted >= 1 or final_moves >= settings.most_final_moves:
        return 0

    needed = math.log(wanted) / _log_memory_per_move(history[-_RECENT:])
    moves = max(math.ceil(needed - _NEGLIGIBLE_MOVE), 1)
    return min(moves, settings.most_moves, _MOST_GROWTH * history[-1].moves)


def _log_memory_per_move(stages: Sequence[Stage]) -> float:
    """The rate at which memory decays, if it does so geometrically."""
    memories = [min(max(stage.memory, _LEAST_MEMORY), _MOST_MEMORY) for stage in stages]
    moves = sum(stage.moves for stage in stages)
    return sum(map(math.log, memories)) / moves


def check_progress(history: Sequence[Stage], settings: Settings, advice: str) -> None:
    """Stop a run that cannot succeed.

    Raises:
        SamplerError: if no particle is left or the temperature has stalled. The message
            ends with `advice`.
    """
    last = history[-1]
    if not math.isfinite(last.log_evidence):
        raise SamplerError(
            f"Every particle became impossible at temperature {last.phi:.3g}. {advice}"
        )
    stuck = len(history) > _STALL and last.phi == history[-_STALL].phi
    too_long = len(history) >= settings.most_stages
    if last.phi < 1 and (stuck or too_long):
        raise SamplerError(
            f"Tempering stalled at temperature {last.phi:.3g} "
            f"after {len(history)} stages. {advice}"
        )
