"""Build the optional kernels. Everything else is in pyproject.toml."""

import hashlib
import importlib.util
import os
import platform
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

NATIVE = Path("bridgejax/backend/native")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
#: kernel.cc is compiled once for each of these. The choice is made when it runs.
INSTRUCTION_SETS = {"portable": []}
SEVERAL_TARGETS = os.environ.get("ARCHFLAGS", "").count("-arch") > 1
if platform.machine() == "x86_64" and not SEVERAL_TARGETS:
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]
NVCC = shutil.which("nvcc") or shutil.which(
    "nvcc", path=Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
)
#: Code for the A100 and the H100, and PTX for later cards.
CUDA_FLAGS = [
    *("-std=c++17", "-O2", "-DNDEBUG", "-prec-div=false", "-w", "--threads=0"),
    *("-shared", "-Xcompiler=-fPIC", "-cudart=static"),
    "-gencode=arch=compute_80,code=sm_80",
    "-gencode=arch=compute_90,code=[sm_90,compute_90]",
]


def write_stamp(folder: Path, extension: Extension) -> Path:
    """A source file with the digest by which `library.py` knows a stale kernel."""
    sources = sorted(map(Path, extension.sources + extension.depends))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    folder /= extension.name
    folder.mkdir(parents=True, exist_ok=True)
    stamp = folder / "stamp.cc"
    stamp.write_text(f'extern "C" {{ const char* bridgejax_sources = "{digest}"; }}\n')
    return stamp


class BuildKernel(build_ext):
    """Build the CPU's kernel with the C++ compiler, and the GPU's with nvcc."""

    def build_extension(self, extension: Extension) -> None:
        """A compiler's error is only a warning here, because the kernel is optional."""
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib is None:
            self.warn("jaxlib's headers are missing, so that the kernel is not built")
            return
        headers = str(Path(jaxlib.origin).parent / "include")
        stamp = write_stamp(Path(self.build_temp), extension)
        target = self.get_ext_fullpath(extension.name)
        self.mkpath(str(Path(target).parent))
        if extension.name == CUDA_KERNEL.name:
            sources = [*extension.sources, str(stamp)]
            self.compile_with_nvcc(["-isystem", headers, *sources, "-o", target])
        else:
            self.build_for_cpu(headers, stamp, target)

    def compile_with_nvcc(self, arguments: list[str]) -> None:
        """Its failure is raised as one that setuptools passes over."""
        try:
            subprocess.run([NVCC, *CUDA_FLAGS, *arguments], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(error) from error

    def build_for_cpu(self, headers: str, stamp: Path, target: str) -> None:
        """Compile the copies of the kernel, and link them with the binding."""
        wide = ["-DWIDE_KERNELS"] if len(INSTRUCTION_SETS) > 1 else []
        binding_flags = ["-O1", "-w", "-isystem", headers, *wide]
        jobs = {
            "binding": (NATIVE / "binding.cc", binding_flags),
            "stamp": (stamp, []),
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
CUDA_KERNEL = Extension(
    "bridgejax.backend.native._cuda_kernel",
    sources=[str(NATIVE / "cuda/binding.cu")],
    depends=[str(path) for path in [*NATIVE.glob("cuda/*.h"), NATIVE / "tolerances.h"]],
    language="c++",
    optional=True,
)

setup(
    ext_modules=[KERNEL, CUDA_KERNEL] if NVCC else [KERNEL],
    cmdclass={"build_ext": BuildKernel},
)
