"""Compiles every device program for a T4 and an A100, checks its memory and width, and writes the table."""

import argparse
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import compiler
import inventory
import jax
import recording

PAGE = Path(__file__).resolve().parents[2] / "docs" / "compiled.md"
GPUS = {gpu.name: gpu for gpu in (compiler.T4, compiler.A100)}
BUSY = 10**6  # Elements in the main kernel.
HEAD = ["Workload", "Program", "Rows", "Memory (MB)", "Kernels", "Loops", "Main kernel (million elements)"]


class Report(NamedTuple):
    lines: list[list[str]]
    faults: list[str]


def examine(gpu: compiler.Gpu, only: list[str]) -> Report:
    """A program that several workloads share is listed under the first."""
    recorder = recording.Recorder()
    from workloads import LIMITS, ORDINARY

    chosen = {name: one for name, one in (ORDINARY | LIMITS).items() if any(part in name for part in only or [""])}
    if not chosen:
        return Report([], [f"no workload matches {only}; choose from {[*ORDINARY, *LIMITS]}"])
    report, compiled = Report([], []), set()
    for name, workload in chosen.items():
        for program in recorder.programs(name, *workload, gpu):
            if program in compiled:
                continue
            compiled.add(program)
            lowered, rows = recording.lowered(program, gpu)
            size, kernels, loops, elements = compiler.figures(lowered)
            figures = f"{rows:,}" if rows else "", f"{size / 1e6:,.0f}", kernels, loops, f"{elements / 1e6:.3g}"
            report.lines.append([name, f"`{program.name}`", *map(str, figures)])
            print(gpu.name, *report.lines[-1], sep=" | ", flush=True)
            subject = f"{name}: {program.name} on the {gpu.name}"
            if size > gpu.memory / 2:
                report.faults.append(f"{subject} takes {size / 1e9:.1f} GB, over half of its memory")
            if rows and name in ORDINARY and elements < BUSY:
                report.faults.append(f"{subject} works on only {elements:,} elements at a time")
    if not only:
        kernels = {program.function.__code__ for program in compiled if program.load}
        report.faults.extend(inventory.unreached(recorder.callers, kernels))
        report.faults.extend(f"{place}: this jitted function was not reached" for place in recorder.uncalled)
    return report


def tables(reports: dict[str, Report]) -> str:
    text = ""
    for name, report in reports.items():
        lines = [HEAD, ["---"] * 2 + ["---:"] * 5, *report.lines]
        text += f"## {name}: compiled, not run\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"
    return f"{text}Compiled with JAX {jax.__version__}.\n"


def programs_in(text: str) -> set[str]:
    return set(re.findall(r"\| `(\S+)` \|", text))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="compile only workloads whose names hold one of these; write nothing")
    parser.add_argument("--gpu", choices=GPUS, help="compile only for this one; write nothing")
    parser.add_argument(
        "--check", action="store_true", help="write nothing, and fail if the table lists other programs"
    )
    options = parser.parse_args()

    names = [options.gpu] if options.gpu else list(GPUS)
    # Most of the time goes to tracing, which threads cannot share out.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pending = {name: pool.submit(examine, GPUS[name], options.only) for name in names}
        reports = {name: future.result() for name, future in pending.items()}
    faults = sorted({fault for report in reports.values() for fault in report.faults})
    if not (options.only or options.gpu):
        page, fresh = PAGE.read_text(encoding="utf-8"), tables(reports)
        if not options.check:
            marked = r"(?s)(?<=<!-- table: compiled -->\n).*?(?=<!-- end -->)"
            PAGE.write_text(re.sub(marked, lambda _: fresh, page), encoding="utf-8")
        elif stale := programs_in(page) ^ programs_in(fresh):
            faults.append(f"docs/{PAGE.name} is out of date for {sorted(stale)}; run make check-gpu")
    print(f"Compiled {sum(len(report.lines) for report in reports.values())} programs, with {len(faults)} faults.")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
