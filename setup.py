"""Compiles each module that has C types in a .pxd beside it, or a twin in a .pyx.

Without a C compiler the Python files run instead, more slowly. No module takes C types from
another, so any mix of the two works.
"""

import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

PACKAGES = {".": "lastlook", "precompute": "lastlook_precompute", "service": "lastlook_service"}
DIRECTIVES = {
    "language_level": 3,
    # The annotations say float, but a bool must reach the checks as it came, to be refused.
    "annotation_typing": False,
    "infer_types": True,
}
# For these modules alone, which check their arrays' shapes and then stay within them.
UNCHECKED_MODULES = ("lastlook.policy", "lastlook_precompute.solver.model.peak_finder")
UNCHECKED = {
    "cdivision": True,
    "cpow": True,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
}


class BuildWithExamples(build_py):
    """Copies the example configs into the package. A link would not survive a zip, or Windows."""

    def run(self):
        super().run()
        for config in Path("examples").rglob("*.toml"):
            folder = Path(self.build_lib, "lastlook", config.parent)
            self.mkpath(str(folder))
            self.copy_file(str(config), str(folder))


def compiled(root, path):
    name = ".".join(path.relative_to(root).with_suffix("").parts)
    source = path if path.suffix == ".pyx" else path.with_suffix(".py")
    # A fused multiply-add would change last digits, and an audit replays decisions to the bit.
    flags = ["-O3", "-ffp-contract=off", "-g0"]
    if sysconfig.get_platform().endswith("x86_64"):
        flags.append("-msse4.1")  # rounds in one instruction; NumPy's own wheels require it
    extension = Extension(name, [str(source)], extra_compile_args=flags)
    directives = DIRECTIVES | (UNCHECKED if name in UNCHECKED_MODULES else {})
    (extension,) = cythonize([extension], build_dir="build", compiler_directives=directives)
    extension.optional = True  # cythonize would drop this
    return extension


setup(
    ext_modules=[
        compiled(root, path)
        for root, package in PACKAGES.items()
        for path in sorted(Path(root, package).rglob("*"))
        if path.suffix in (".pxd", ".pyx")
    ],
    cmdclass={"build_py": BuildWithExamples},
    options={"build_ext": {"parallel": True}},
)
