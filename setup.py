"""Build the optional CPU kernel. Everything else is in pyproject.toml."""

import hashlib
import importlib.util
import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NATIVE = Path("bridgejax/backend/native")
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
#: kernel.cc is compiled once for each of these. The choice is made when it runs.
INSTRUCTION_SETS = {"portable": []}
SEVERAL_TARGETS = os.environ.get("ARCHFLAGS", "").count("-arch") > 1
if platform.machine() == "x86_64" and not SEVERAL_TARGETS:
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]


def write_stamp(folder: Path) -> Path:
    """A source file with the digest by which `library.py` knows a stale kernel."""
    sources = sorted([*NATIVE.glob("*.cc"), *NATIVE.glob("*.h")])
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    stamp = folder / "stamp.cc"
    stamp.write_text(f'extern "C" {{ const char* bridgejax_sources = "{digest}"; }}\n')
    return stamp


class BuildKernel(build_ext):
    """Compile the copies of the kernel, and link them with the binding."""

    def build_extension(self, extension: Extension) -> None:
        """A compiler's error is only a warning here, because the kernel is optional."""
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib is None:
            self.warn("jaxlib's headers are missing, so that the kernel is not built")
            return
        headers = str(Path(jaxlib.origin).parent / "include")
        wide = ["-DWIDE_KERNELS"] if len(INSTRUCTION_SETS) > 1 else []
        binding_flags = ["-O1", "-w", "-isystem", headers, *wide]
        jobs = {
            "binding": (NATIVE / "binding.cc", binding_flags),
            "stamp": (write_stamp(Path(self.build_temp)), []),
        }
        for name, flags in INSTRUCTION_SETS.items():
            jobs[name] = (NATIVE / "kernel.cc", [f"-DKERNEL={name}_kernel", *flags])

        def compile_job(name: str) -> str:
            source, flags = jobs[name]
            folder = str(Path(self.build_temp) / name)
            (compiled,) = self.compiler.compile(
                [str(source)], folder, extra_postargs=FLAGS + flags
            )
            return compiled

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_job, jobs))
        target = self.get_ext_fullpath(extension.name)
        self.compiler.link_shared_object(
            objects, target, extra_postargs=["-pthread"], target_lang="c++"
        )


KERNEL = Extension(
    "bridgejax.backend.native._kernel",
    sources=[str(path) for path in sorted(NATIVE.glob("*.cc"))],
    depends=[str(path) for path in sorted(NATIVE.glob("*.h"))],
    language="c++",
    optional=True,
)

setup(ext_modules=[KERNEL], cmdclass={"build_ext": BuildKernel})
