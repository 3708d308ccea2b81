"""Compiles every device program for a T4 and an A100, checks its memory and width, and writes the results."""

import argparse
import csv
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

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE, TABLE = DOCS / "findings" / "speed.md", DOCS / "tables" / "compiled.csv"
GPUS = {gpu.name: gpu for gpu in (compiler.T4, compiler.A100)}
BUSY = 10**6  # Elements in the main kernel.


class Line(NamedTuple):
    gpu: str
    workload: str
    program: str
    rows_sent: int | None  # These two are blank for a workload that is stopped early.
    trips: int | None
    rows_at_full_load: int | None
    memory_mb: int
    kernels: int
    loops: int
    main_kernel_million_elements: float


class Report(NamedTuple):
    lines: list[Line]
    faults: list[str]


def examine(gpu: compiler.Gpu, only: list[str]) -> Report:
    recorder = recording.Recorder()
    from limits import LIMITS, MOST_TRIPS, ORDINARY

    chosen = {name: one for name, one in (ORDINARY | LIMITS).items() if any(part in name for part in only or [""])}
    if not chosen:
        return Report([], [f"no workload matches {only}; choose from {[*ORDINARY, *LIMITS]}"])
    report, compiled = Report([], []), {}
    for name, workload in chosen.items():
        programs = recorder.programs(name, workload, gpu)
        if (trips := sum(each.trips for each in programs.values())) > MOST_TRIPS.get(name, trips):
            report.faults.append(f"{name} takes {trips} trips to the {gpu.name}, over {MOST_TRIPS[name]}")
        for program, traffic in programs.items():
            if program not in compiled:
                lowered, rows = recording.lowered(program, gpu)
                compiled[program] = rows, *compiler.figures(lowered)
            rows, size, kernels, loops, elements = compiled[program]
            figures = round(size / 1e6), kernels, loops, float(f"{elements / 1e6:.3g}")
            sent = (None, None) if workload.stop_at else traffic
            report.lines.append(Line(gpu.name, name, program.name, *sent, rows or None, *figures))
            print(*report.lines[-1], sep=" | ", flush=True)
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


def summary(lines: list[Line]) -> str:
    text = "| GPU | Programs compiled, not run | Most memory | Taken by |\n| --- | --- | --- | --- |\n"
    for gpu in GPUS:
        own = [line for line in lines if line.gpu == gpu]
        largest = max(own, key=lambda line: line.memory_mb)
        text += (
            f"| {gpu} | {len({line[5:] for line in own})} | {largest.memory_mb / 1e3:.1f} GB | {largest.workload} |\n"
        )
    return f"{text}\nCompiled with JAX {jax.__version__}.\n"


def write(lines: list[Line]) -> None:
    with TABLE.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([Line._fields, *lines])
    marked = r"(?s)(?<=<!-- table: compiled -->\n).*?(?=<!-- end -->)"
    PAGE.write_text(re.sub(marked, lambda _: summary(lines), PAGE.read_text(encoding="utf-8")), encoding="utf-8")


def listed_programs(gpus: list[str]) -> set[str]:
    with TABLE.open(encoding="utf-8", newline="") as file:
        return {row["program"] for row in csv.DictReader(file) if row["gpu"] in gpus}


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
    lines = [line for report in reports.values() for line in report.lines]
    if not (options.only or options.gpu or options.check):
        write(lines)
    if options.check and not options.only and (stale := listed_programs(names) ^ {line.program for line in lines}):
        faults.append(f"docs/tables/{TABLE.name} is out of date for {sorted(stale)}; run make check-gpu")
    print(f"Listed {len(lines)} programs, with {len(faults)} faults.")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
