"""A file of finished draws, tied to the data and the model that they came from."""

import json
from dataclasses import dataclass

import numpy as np

from xpanel.errors import StoreError, listed
from xpanel.files import PathLike, read_bytes, write_text
from xpanel.fitting.estimator import Solution
from xpanel.fitting.inference.bootstrap.refit import Outcome

FORMAT = "xpanel-checkpoint"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    path: PathLike
    identity: dict[str, object]  # what the draws depend on, by the name that an error gives it

    def load(self) -> list[Outcome]:
        if (saved := read_bytes(self.path)) is None:
            return []
        try:
            content = json.loads(saved)
            if (content["format"], content["format_version"]) != (FORMAT, FORMAT_VERSION):
                raise ValueError("it has another format")
            others = [
                key for key in self.identity if content["identity"][key] != self.identity[key]
            ]
            outcomes = [d and Solution(np.array(d[0], dtype=float), d[1]) for d in content["draws"]]
        except (ValueError, LookupError, TypeError) as error:
            raise StoreError(
                f"{self.path} is not a checkpoint that can be resumed ({error}). Name another file."
            ) from error
        if others:
            raise StoreError(
                f"The checkpoint {self.path} is from a run that differs in: {listed(others)}. "
                "Delete it to start afresh, or name another file."
            )
        return outcomes

    def save(self, outcomes: list[Outcome]) -> None:
        draws = [draw and (draw.params.tolist(), bool(draw.converged)) for draw in outcomes]
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": self.identity}
        write_text(self.path, json.dumps(content | {"draws": draws}), overwrite=True)
