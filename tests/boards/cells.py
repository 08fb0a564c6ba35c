import re

from boards.flows.yosys import SHARE

_XILINX = ["xilinx/cells_sim.v", "xilinx/cells_xtra.v"]


def models(family, verilog):
    """Yosys's Verilog for the vendor cells that `verilog` uses. A PLL's has only its ports."""
    files = ["lattice/cells_bb_ecp5.v"] if family == "ecp5" else _XILINX
    library = "".join((SHARE / file).read_text() for file in files)
    cells = sorted(set(re.findall(r"^  ([A-Z]\w+) [#\w\\]", verilog, re.M)))
    found = (re.search(rf"^module {cell}\b.*?^endmodule\n", library, re.S | re.M) for cell in cells)
    return "".join(match[0] for match in found)
