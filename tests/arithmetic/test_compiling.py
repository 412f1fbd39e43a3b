import os
import subprocess
import sys

KERNEL = """
from kamcore.arithmetic.compiling import compiled

def double(x):
    return 2 * x

kernel = compiled(double)
print(kernel(21), kernel.stats.cache_path)
"""


def test_with_nowhere_to_keep_a_kernel_it_is_compiled_into_a_temporary_folder(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    blocked, temporary = tmp_path / "__pycache__", tmp_path / "tmp"
    blocked.touch()  # a file in the place of a folder stops root too
    temporary.mkdir()
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    command = [sys.executable, tmp_path / "kernel.py"]
    output = subprocess.check_output(command, env=env | {"TMPDIR": str(temporary)}, text=True)
    assert output.startswith(f"42 {temporary}") and not list(temporary.iterdir())
