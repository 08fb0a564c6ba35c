"""The accelerator. Data flows `memory` -> `compute` -> `output` -> `memory`, under `control`."""

from hw.core.accelerator import Accelerator

__all__ = ["Accelerator"]
