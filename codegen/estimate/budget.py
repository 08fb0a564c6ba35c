"""What a design may use of a board, and what to tell the user when none fits."""

from boards import Board
from codegen.estimate.area import Area
from codegen.schedule.jobs import Schedule
from codegen.synth import RESOURCES
from hw.config import Config
from hw.rows import is_addressable, weight_row

_LOGIC_SHARE = 0.7  # A fuller part is hard to route.


def excess(used: Area, board: Board) -> dict[str, float]:
    """Each resource as a share of what a design may use."""
    room = board.capacity
    return {
        "lut": used.lut / (room.lut * _LOGIC_SHARE),
        "ff": used.ff / (room.ff * _LOGIC_SHARE),
        "dsp": used.dsp / max(room.dsp, 1e-9),
        "bram36": used.bram36 / max(room.bram36, 1e-9),
    }


def fits(config: Config, used: Area, board: Board) -> bool:
    return max(excess(used, board).values()) <= 1 and is_addressable(config)


def size_on(used: Area, board: Board) -> float:
    """One figure for area: the mean share of the part's LUTs, DSPs and block RAMs."""
    shares = excess(used, board)
    return (shares["lut"] * _LOGIC_SHARE + shares["dsp"] + shares["bram36"]) / 3


def refusal(plan: Schedule, config: Config, used: Area, board: Board, *, sized: bool) -> str:
    """Why the nearest design does not fit. `sized` says that the user fixed the array."""
    shares = excess(used, board)
    short = [name for name, share in shares.items() if share > 1]
    limits = dict.fromkeys(["lut", "ff"], f", of which {_LOGIC_SHARE:.0%} can be routed")
    needs = " and ".join(
        f"about {getattr(used, name):,.0f} {RESOURCES[name]} (the board has "
        f"{getattr(board.capacity, name):,}{limits.get(name, '')})"
        for name in short
    )
    if not short:
        needs = (
            "slightly more than the board has"
            if is_addressable(config)
            else "more memory than the core can address"
        )

    advice = ["a smaller array, or leaving its sizes unsaid"] if sized else []
    if short in ([], ["bram36"]):
        if plan.feature_values * config.bits > config.depths.weights * weight_row(config).size:
            largest = max(plan.buffers.values(), key=lambda buffer: buffer.size)
            tiled = (
                f"after the last layer that can be tiled, {plan.tiled[-1]!r}"
                if plan.tiled
                else "and no layer can be tiled"
            )
            needs += (
                f", mostly for feature maps: {largest.name!r} holds {largest.size:,} values {tiled}"
            )
            advice += ["a shorter input", "pooling or striding sooner"]
        else:
            needs += ", mostly for weights"
            advice += ["--weights log4", "a smaller model"]
    advice += ["fewer --bits", "a larger --board"]
    return f"it does not fit {board.name}: at best it needs {needs}; try {', '.join(advice)}"
