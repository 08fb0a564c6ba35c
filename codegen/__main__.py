import sys

import codegen
from codegen import cli, synth
from sw import command

sys.exit(command.run("python -m codegen", codegen.__doc__, [cli.add_verbs, synth.add_verbs]))
