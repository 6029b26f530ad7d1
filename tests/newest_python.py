"""Print the newest Python that is on the path or among pyenv's, for ``make test-latest``."""

import os
import re
import subprocess
from pathlib import Path


def version_of(python):
    """A shim of pyenv fails unless its version is the active one."""
    done = subprocess.run([python, "-c", "import sys; print(sys.hexversion)"], capture_output=True, text=True)
    return 0 if done.returncode else int(done.stdout)


def at_hand():
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        yield from (file for file in folder.glob("python3*") if re.fullmatch(r"python3(\.\d+)?", file.name))


if __name__ == "__main__":
    print(max((python for python in at_hand() if os.access(python, os.X_OK)), key=version_of))
