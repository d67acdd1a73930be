"""Compiles the pricing path. Without a C compiler the same file runs as Python, more slowly."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithExamples(build_py):
    """Copies the example configs into the package. A link would not survive a zip, or Windows."""

    def run(self):
        super().run()
        folder = Path(self.build_lib, "lastlook", "examples")
        self.mkpath(str(folder))
        for config in Path("examples").glob("*.toml"):
            self.copy_file(str(config), str(folder))


policy = Extension(
    "lastlook.policy",
    ["lastlook/policy.py"],
    # A fused multiply-add would change last digits, and an audit replays decisions to the bit.
    extra_compile_args=["-O3", "-ffp-contract=off"],
)
(policy,) = cythonize(
    [policy],
    build_dir="build",
    compiler_directives={
        "language_level": 3,
        # The annotations say float, but a bool must reach the checks as it came, to be refused.
        "annotation_typing": False,
        "infer_types": True,
        "cdivision": True,
        "boundscheck": False,  # Table checks the shapes, and Policy._locate stays within them
        "wraparound": False,
        "initializedcheck": False,
    },
)
policy.optional = True  # cythonize would drop this
setup(ext_modules=[policy], cmdclass={"build_py": BuildWithExamples})
