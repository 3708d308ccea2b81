"""XLA's GPU compiler, driven without a GPU, and what can be read from its output. Import this before JAX."""

import functools
import importlib.util
import math
import os
import re
from typing import NamedTuple

_NVCC = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A cached program cannot be loaded without its device.
# Tuning would have to time candidates on a device.
os.environ["XLA_FLAGS"] = (
    f"--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false --xla_gpu_cuda_data_dir={_NVCC}"
)

import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402


class Gpu(NamedTuple):
    name: str
    memory: int
    capability: tuple[int, int]
    cores: int
    threads_per_core: int
    shared_per_core: int
    shared_per_block: int
    gigahertz: float
    bandwidth: int
    cache: int


T4 = Gpu("T4", 15_843_721_216, (7, 5), 40, 1024, 65_536, 65_536, 1.59, 320 * 10**9, 4 * 2**20)
A100 = Gpu("A100", 42_298_834_944, (8, 0), 108, 2048, 167_936, 166_912, 1.41, 1555 * 10**9, 40 * 2**20)


@functools.cache
def device(gpu: Gpu) -> jax.Device:
    description = f"""
        platform_name: "CUDA"  device_description_str: "{gpu.name}"
        dnn_version_info {{ major: 9 minor: 7 }}  runtime_version {{ major: 12 minor: 9 }}
        gpu_device_info {{
          cuda_compute_capability {{ major: {gpu.capability[0]} minor: {gpu.capability[1]} }}
          core_count: {gpu.cores}  fpus_per_core: 64  clock_rate_ghz: {gpu.gigahertz}
          device_memory_size: {gpu.memory}  memory_bandwidth: {gpu.bandwidth}  l2_cache_size: {gpu.cache}
          threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: {gpu.threads_per_core}
          shared_memory_per_block: 49152  shared_memory_per_block_optin: {gpu.shared_per_block}
          shared_memory_per_core: {gpu.shared_per_core}
          registers_per_block_limit: 65536  registers_per_core_limit: 65536
          block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        }}"""
    jax.devices()  # Registers the plugin.
    return topologies.get_topology_desc(gpu.name, "cuda", target_config=description, topology="1x1x1").devices[0]


class Figures(NamedTuple):
    bytes: int  # Arguments, results and scratch space.
    kernels: int
    loops: int
    elements: int  # That the main kernel works on.


_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATIONS = "add|subtract|multiply|divide|exponential|log|sqrt|maximum|minimum|compare|xor|concatenate"
_ARITHMETIC = re.compile(rf"= \w+\[([\d,]*)\]\S* (?:{_OPERATIONS})\(")
_CALLEES = re.compile(r"(?:body|to_apply|calls|true_computation|false_computation|branch_computations)=\{?([^=}]*)")
_ASSUMED_TRIPS = 10  # Of a loop that runs until it converges.


def _main_kernel(bodies: dict[str, str], name: str) -> tuple[int, int]:
    """The arithmetic and the elements of the kernel that does most arithmetic, over all trips of its loops."""
    sizes = [math.prod(map(int, filter(None, shape.split(",")))) for shape in _ARITHMETIC.findall(bodies[name])]
    candidates = [(sum(sizes), max(sizes, default=0))]
    for line in bodies[name].splitlines():
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        trips = int(known[1]) if known else _ASSUMED_TRIPS if " while(" in line else 1
        for callee in re.findall(r"%([\w.-]+)", " ".join(_CALLEES.findall(line))):
            work, elements = _main_kernel(bodies, callee)
            candidates.append((trips * work, elements))
    return max(candidates)


def figures(lowered: jax.stages.Lowered) -> Figures:
    compiled = lowered.compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    computations = _COMPUTATION.findall(text)
    (entry,) = (name for is_entry, name, _ in computations if is_entry)
    return Figures(
        memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes,
        len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),
        text.count(" while("),
        _main_kernel({name: body for _, name, body in computations}, entry)[1],
    )
