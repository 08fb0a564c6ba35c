"""Amaranth to Verilog, with memory contents kept in files of their own.

A memory with a `contents` attribute loads that file by `$readmemh`. The Verilog then depends on the
configuration alone, so one compiled simulator serves every model that fits it.
"""

import re
import tempfile
from pathlib import Path

from amaranth.back import rtlil
from amaranth.hdl import Value
from amaranth.lib import wiring

from hw import yosys

_SCRIPT = """read_rtlil design.il
proc -nomux -norom
memory_collect
opt_clean
write_verilog design.v"""

_CONTENTS = r'\(\* contents = "(?P<file>[\w.]+)" \*\)'
_DECLARATION = re.compile(
    rf"  {_CONTENTS}\n(?P<declaration>(?:  \(\*.*\n)*  reg \[\d+:0\] (?P<name>\w+) \[.*;\n)"
)
_LOADED = re.compile(r"attribute \\contents .*\n(?:\s*attribute .*\n)*\s*memory .* (\\\S+)\n")
_INITIALIZER = re.compile(
    r' *cell \$meminit_v2 .*\n *parameter \\MEMID "\\(\S+)"\n(?:.*\n)*? *end\n'
)


def convert(component: wiring.Component, name: str) -> str:
    """Verilog whose top module is `name`, with ports named like `s_axil_awaddr`."""
    ports = [
        ("_".join(map(str, path)), Value.cast(value), None)
        for path, _, value in component.signature.flatten(component)
    ]
    modules = rtlil.convert(component, name=name, ports=ports, emit_src=False).split("\nmodule ")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "design.il").write_text("\nmodule ".join(map(_drop_initializers, modules)))
        yosys.run(_SCRIPT, folder)
        verilog = (folder / "design.v").read_text()
    return _DECLARATION.sub(r'\g<declaration>  initial $readmemh("\g<file>", \g<name>);\n', verilog)


def _drop_initializers(module: str) -> str:
    loaded = set(_LOADED.findall(module))
    return _INITIALIZER.sub(lambda cell: "" if cell[1] in loaded else cell[0], module)
