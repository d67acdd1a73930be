"""Compiles the pricing path. Without a C compiler the same file runs as Python, more slowly."""

from Cython.Build import cythonize
from setuptools import Extension, setup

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
setup(ext_modules=[policy])
