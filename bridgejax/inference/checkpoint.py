"""Save the sampler after every stage, and resume from there."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.core import archive
from bridgejax.core.errors import DataError, ModelError
from bridgejax.core.runtime import take
from bridgejax.models import recipes
from bridgejax.models.family import Family
from bridgejax.smc import driver
from bridgejax.smc.particles import Kernel, Particles


def fingerprint(*arrays: Any) -> str:
    """A digest of some arrays."""
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


class Checkpoint:
    """The file of one run. Each stage's key depends only on its number, so a resumed run is the same run."""

    def __init__(
        self, path: archive.PathLike | None, key: Array, model: Family, table: pd.DataFrame, **run: Any
    ) -> None:
        self.path, self.model = None if path is None else Path(path), model
        self.run = {
            "key": fingerprint(jax.random.key_data(key)),
            "data": fingerprint(table.fillna(np.inf).to_numpy()) + str(table.index[0]),
            "dtype": str(jax.numpy.result_type(float)),
            **{name: repr(value) for name, value in run.items()},
        }

    def temper(
        self,
        key: Array,
        start: Callable[[], tuple[Particles, Any, dict[str, Any]]],
        evaluate: Callable[[Any], Particles],
        kernel: Kernel,
        settings: driver.Settings,
        **options: Any,
    ) -> tuple[driver.State, list[driver.Stage], dict[str, Any]]:
        """`driver.temper` from the file if there is one, else from `start()`: particles, log weights and notes."""
        if self.path is not None and self.path.exists():
            state, history, notes = self._read(self.path, evaluate, kernel, settings)
        else:
            particles, log_weights, notes = start()
            state, history = driver.init(particles, kernel, settings, log_weights), []

        def save(state: driver.State, history: list[driver.Stage]) -> None:
            if self.path is not None and jax.process_index() == 0:
                content = {"run": self.run, "model": recipes.describe(self.model), "notes": notes, "history": history}
                parts = {name: jax.tree.leaves(part) for name, part in state._asdict().items()}
                archive.write(self.path, "checkpoint", content | {"state": parts})

        save(state, history)
        return *driver.temper(key, state, kernel, settings, history=history, after_stage=save, **options), notes

    def _read(
        self, path: Path, evaluate: Callable[[Any], Particles], kernel: Kernel, settings: driver.Settings
    ) -> tuple[driver.State, list[driver.Stage], dict[str, Any]]:
        advice = "Delete it to start afresh, or give another path."
        with archive.reading(path) as (kind, content):
            if kind != "checkpoint":
                raise DataError(f"{path} holds a saved {kind}, not a checkpoint. Give another path.")
            for name, value in self.run.items():
                if content["run"].get(name) != value:
                    raise DataError(f"The checkpoint {path} belongs to a run with a different {name}. {advice}")
            recipes.check_match(content["model"], self.model, f"The checkpoint {path}")
            parts, history, notes = (
                content["state"],
                [driver.Stage(*row) for row in content["history"]],
                content["notes"],
            )
            fresh = evaluate(parts["particles"][0])
            blank = driver.init(fresh, kernel, settings)._asdict()
            if [leaf.shape for leaf in parts["tuning"]] != [leaf.shape for leaf in jax.tree.leaves(blank["tuning"])]:
                parts["tuning"] = jax.tree.leaves(blank["tuning"])  # another version's tuning can be learnt again
            state = driver.State(
                **{name: jax.tree.unflatten(jax.tree.structure(blank[name]), parts[name]) for name in blank}
            )
        saved, now = (take(particles.tilt, np.isfinite(state.particles.tilt)) for particles in (state.particles, fresh))
        if not np.allclose(saved, now, rtol=1e-3, atol=1e-3):
            raise ModelError(f"The checkpoint {path} was written with other model equations. {advice}")
        return state, history, notes
