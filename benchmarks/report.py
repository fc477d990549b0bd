"""Timing and tables, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def median_time(call: Callable[[], Any]) -> float:
    """Of at least three calls, and of up to 25 that fit in five seconds."""
    seconds: list[float] = []
    while len(seconds) < 3 or (len(seconds) < 25 and sum(seconds) < 5):
        seconds.append(timed(call)[0])
    return median(seconds)


def first_and_repeat(call: Callable[[], Any]) -> tuple[float, float, Any]:
    first, result = timed(call)
    return first, median_time(call), result


def markdown(table: pd.DataFrame, decimals: int = 3) -> str:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.{decimals}f}" if isinstance(value, float) else str(value)

    table = table.reset_index() if any(table.index.names) else table
    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [list(map(cell, row)) for row in table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, JAX {version('jax')}"
