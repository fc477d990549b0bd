"""Timing and tables, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def first_and_repeat(call: Callable[[], Any], budget: float = 10.0) -> tuple[float, float, Any]:
    """The first call's time, and the median of up to nine more: as many as fit the budget, in seconds."""
    first, result = timed(call)
    repeats = [timed(call)[0]]
    while len(repeats) < 9 and sum(repeats) + repeats[-1] < budget:
        repeats.append(timed(call)[0])
    return first, float(pd.Series(repeats).median()), result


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
