"""The readers that the controller and `stringerctl` share."""

import subprocess
import sys


def test_importing_the_readers_loads_nothing_slow():
    code = "import sys, stringer_engine.inputs.chains\n"
    code += "sys.exit(bool({'numba', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
