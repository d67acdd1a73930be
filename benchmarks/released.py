"""An earlier release from this clone's history, to serve beside the present one as a baseline."""

import subprocess
import sys
from pathlib import Path

COMMIT = "0a3401d"
ROOT = Path(__file__).parents[1]


def install(folder, commit=COMMIT):
    """Build `commit` into `folder`, on the present libraries. Returns what prevented it, if any."""
    source = Path(folder, "source")
    source.mkdir(parents=True)
    archive = ("git", "-C", ROOT, "archive", "--output", source / "all.tar", commit)
    unpack = ("tar", "-C", source, "-xf", source / "all.tar")
    build = (sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, source)
    for command, fault in [
        (archive, f"this copy's git history lacks {commit}"),
        (unpack, f"{commit} could not be unpacked"),
        (build, f"pip could not build {commit}"),
    ]:
        try:
            subprocess.run(command, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return fault
    return None
